//! What a feature costs: Waypost with it, beside Waypost without.

use anyhow::{Result, ensure};

use crate::lab::Lab;
use crate::load::{Paths, wrk_with};
use crate::multiplexed::{self, Protocol};
use crate::race::{Entrant, race};
use crate::rows::{ROOMY, race_hits, start};
use crate::servers::origin::{Origin, Size};
use crate::servers::{Certificate, Proxy, Web, proxies, waypost};

const OBJECTS: u32 = 256;
const BROWSER: [&str; 3] = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/140.0",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Cookie: _ga=GA1.1.123456789.1700000000; theme=dark",
];

pub fn rules(lab: &Lab) -> Result<String> {
    let rule = |number: usize| match number % 10 {
        _ if number == 49 => {
            "paths = ['/4k/*']\nttl = '30d'\nresponse_headers = { X-Frame-Options = 'DENY' }".into()
        }
        0..=3 => format!("paths = ['/old{number}/*']\nredirect = '/new/*'"),
        4 | 5 => format!("paths = ['*.x{number}', '/section{number}/*']\nttl = '1h'"),
        6 => format!(
            "paths = ['/admin{number}/*']\nunless = {{ networks = ['10.0.0.0/8'] }}\ndeny = true"
        ),
        7 => format!(
            "methods = ['POST']\nquery = ['step={number}']\nrate_limit = {{ requests = 9, per = '1s' }}"
        ),
        8 => format!("cookies = ['session{number}_*']\ncache = false"),
        _ => format!("headers = ['X-Preview-{number}']\ncache = false"),
    };
    let rules: String =
        (0..50).map(|number| format!("[[service.rule]]\n{}\n", rule(number))).collect();
    hits(
        lab,
        "4 KiB hits with 50 rules",
        [("50 rules", &rules, Size::Small), ("No rule", "", Size::Small)],
    )
}

pub fn compressed(lab: &Lab) -> Result<String> {
    let sides = [
        ("8 KiB, compressed to 4", "compress = ['zstd', 'br', 'gzip']", Size::Text),
        ("4 KiB, plain", "", Size::Small),
    ];
    hits(lab, "Compressed hits", sides)
}

/// Each side has a name, its service's keys, and its objects.
fn hits(lab: &Lab, title: &str, sides: [(&'static str, &str, Size); 2]) -> Result<String> {
    let origin = Origin::start(lab)?;
    let entrant = |(name, keys, size)| {
        let Web { processes, at, .. } = waypost::cache_with(
            lab,
            &Proxy { origin: origin.address, tls: None, size },
            1,
            ROOMY,
            keys,
        )?;
        at[0].warm(size, 0..OBJECTS)?;
        Ok(Entrant { name, processes, at: (at, size) })
    };
    let entrants = sides.into_iter().map(entrant).collect::<Result<Vec<_>>>()?;
    race(lab, title, &entrants, |entrant, seconds| {
        let (before, (at, size)) = (origin.requests()?, &entrant.at);
        let round = entrant
            .measure(|| wrk_with(lab, at, Paths::Cycle(*size, OBJECTS), seconds, &BROWSER))?;
        let each = round.run.bytes / round.run.answered;
        ensure!((4096..4800).contains(&each), "responses of {each} bytes");
        ensure!(origin.requests()? == before, "requests went to the origin");
        Ok(round)
    })
}

pub fn esi(lab: &Lab) -> Result<String> {
    let origin = Origin::start(lab)?;
    let proxy = Proxy { origin: origin.address, tls: None, size: Size::Page };
    let entrants = start(
        lab,
        &[
            ("Waypost", &|| waypost::cache_with(lab, &proxy, 1, ROOMY, "esi = true")),
            ("Varnish", &|| proxies::varnish(lab, &proxy)),
        ],
    )?;
    race_hits(lab, "Pages of five fragments", &origin, &entrants, Size::Page, OBJECTS)
}

pub fn http3(lab: &Lab) -> Result<String> {
    let (origin, mut sections) = (Origin::start(lab)?, Vec::new());
    for (title, size, objects) in [
        ("4 KiB hits by protocol", Size::Small, OBJECTS),
        ("1 MiB hits by protocol", Size::Large, 16),
    ] {
        let proxy = Proxy { origin: origin.address, tls: Some(Certificate::issue(lab)?), size };
        let entrant = |(name, protocol)| {
            let Web { processes, mut at, .. } =
                waypost::cache_with(lab, &proxy, 1, ROOMY, "[tls]\nhttp3 = true")?;
            at[0].warm(size, 0..objects)?;
            Ok(Entrant { name, processes, at: (at.remove(0), protocol) })
        };
        let entrants = [("HTTP/3", Protocol::Http3), ("HTTP/2", Protocol::Http2)]
            .into_iter()
            .map(entrant)
            .collect::<Result<Vec<_>>>()?;
        sections.push(race(lab, title, &entrants, |entrant, seconds| {
            entrant
                .measure(|| multiplexed::load(&entrant.at.0, entrant.at.1, size, objects, seconds))
        })?);
    }
    Ok(sections.join("\n"))
}
