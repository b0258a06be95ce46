//! `[[service.rule]]`.

use std::hash::Hasher;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use siphasher::sip::SipHasher13;

use super::origin::{Origin, OriginHost};
use super::service_cache::LONGEST_TTL;
use super::{At, Fault, FromText, Table, conditions};
use crate::caching::conditional::NARROWING;
use crate::caching::headers::is_hop_by_hop;
use crate::matching::{Conditions, Rate, Template};

/// Of one service. Every request is tried against each.
const MAX_RULES: usize = 10_000;

#[derive(Debug, Clone)]
pub struct Rule {
    pub when: Conditions,
    pub unless: Option<Conditions>,
    pub cache: Option<bool>,
    pub ttl: Option<Duration>,
    pub origin: Option<Origin>,
    pub origin_host: Option<OriginHost>,
    pub request_headers: Vec<FieldEdit>,
    pub response_headers: Vec<FieldEdit>,
    pub rate_limit: Option<Rate>,
    pub rewrite: Option<Template>,
    pub end: Option<End>,
    pub line: usize,
    offset: usize,
}

/// An answer, after which no further rule applies.
#[derive(Debug, Clone)]
pub enum End {
    Deny,
    Redirect(Template),
}

#[derive(Debug, Clone, PartialEq)]
pub struct FieldEdit {
    pub name: HeaderName,
    /// Empty to remove the field.
    pub value: HeaderValue,
}

pub fn read_all(service: &mut Table, has_geoip: bool) -> Result<Vec<Rule>, Fault> {
    let rules = service.tables("rule", |table| Rule::read(table, has_geoip))?;
    match rules.get(MAX_RULES) {
        Some(&Rule { offset, .. }) => Err(Fault::new(
            offset..offset,
            "too many rules",
            format!("a service has at most {MAX_RULES}"),
        )),
        None => Ok(rules),
    }
}

/// `rules` are in the order of `text`.
pub fn number_lines<'a>(rules: impl Iterator<Item = &'a mut Rule>, text: &str) {
    let (mut offset, mut line) = (0, 1);
    for rule in rules {
        line += text.get(offset..rule.offset).unwrap_or_default().matches('\n').count();
        (rule.line, offset) = (line, rule.offset);
    }
}

impl Rule {
    fn read(table: &mut Table, has_geoip: bool) -> Result<Self, Fault> {
        let when = conditions::read(table, has_geoip)?;
        let end = match (table.or("deny", false)?, template(table, "redirect", &when)?) {
            (true, Some(_)) => {
                return Err(table.fault(
                    "redirect",
                    "a rule cannot both deny and redirect",
                    "remove one",
                ));
            }
            (true, None) => Some(End::Deny),
            (false, to) => to.map(End::Redirect),
        };
        let rule = Self {
            unless: table.optional_table("unless", |table| conditions::read(table, has_geoip))?,
            cache: table.optional("cache")?,
            ttl: table.within("ttl", Duration::ZERO..=LONGEST_TTL)?,
            origin: table.optional("origin")?,
            origin_host: table.optional("origin_host")?,
            request_headers: edits(table, "request_headers", why_not_in_request)?,
            response_headers: edits(table, "response_headers", why_not_in_response)?,
            rate_limit: table.optional_table("rate_limit", rate)?,
            rewrite: template(table, "rewrite", &when)?,
            offset: table.offset(),
            line: 0,
            when,
            end,
        };
        if rule.origin_host.is_some() && rule.origin.is_none() {
            return Err(table.fault(
                "origin_host",
                "this rule has no `origin` to send it to",
                "add the `origin`, even if it is the service's",
            ));
        }
        if rule.rewrite.as_ref().is_some_and(|to| !to.is_path() || to.as_str().contains('#')) {
            return Err(table.fault(
                "rewrite",
                "expected a path",
                "write it like \"/index.html\"; `origin` chooses the server",
            ));
        }
        Ok(rule)
    }

    /// Whether the path alone decides if it applies.
    pub fn is_by_path(&self) -> bool {
        self.when.others.is_empty() && self.unless.as_ref().is_none_or(|it| it.others.is_empty())
    }

    /// What it does, in the config's words. Fields' values are left out, since they may be secret.
    pub fn actions(&self) -> Vec<String> {
        let names = |key, edits: &[FieldEdit]| {
            let names: Vec<_> = edits.iter().map(|edit| edit.name.as_str()).collect();
            (!names.is_empty()).then(|| format!("{key} ({})", names.join(", ")))
        };
        let spelt = <Duration as super::Value>::spelling;
        let actions = [
            self.cache.map(|cache| format!("cache = {cache}")),
            self.ttl.map(|ttl| format!("ttl = {}", spelt(&ttl))),
            self.origin.as_ref().map(|origin| format!("origin = \"{origin}\"")),
            self.rewrite.as_ref().map(|to| format!("rewrite = \"{}\"", to.as_str())),
            names("request_headers", &self.request_headers),
            names("response_headers", &self.response_headers),
            self.rate_limit
                .map(|it| format!("rate_limit ({} per {})", it.requests, spelt(&it.per))),
            self.end.as_ref().map(|end| match end {
                End::Deny => "deny".into(),
                End::Redirect(to) => format!("redirect = \"{}\"", to.as_str()),
            }),
        ];
        actions.into_iter().flatten().collect()
    }

    /// Stands for its origin, the same on every edge. `None` if it names none.
    pub fn origin_mark(&self) -> Option<u64> {
        let Origin { scheme, authority, base_path } = self.origin.as_ref()?;
        let host = self.origin_host.as_ref().map_or("", |host| host.0.as_str());
        Some(mark([scheme.as_str(), authority.as_str(), base_path, host].map(str::as_bytes)))
    }
}

fn mark<const N: usize>(parts: [&[u8]; N]) -> u64 {
    let mut hasher = SipHasher13::new();
    for part in parts {
        hasher.write(part);
        hasher.write(b"\n");
    }
    hasher.finish()
}

impl FieldEdit {
    /// Stands for it, the same on every edge.
    pub fn mark(&self) -> u64 {
        mark([self.name.as_ref(), self.value.as_bytes()])
    }

    pub fn apply(&self, headers: &mut HeaderMap) {
        if self.value.is_empty() {
            headers.remove(&self.name);
        } else {
            headers.insert(&self.name, self.value.clone());
        }
    }
}

fn template(
    table: &mut Table,
    key: &'static str,
    when: &Conditions,
) -> Result<Option<Template>, Fault> {
    let Some(to) = table.optional::<Template>(key)? else { return Ok(None) };
    let fewest = when.paths.iter().flatten().map(|path| path.stars()).min().unwrap_or(0);
    if to.stars() > fewest {
        return Err(table.fault(
            key,
            "a * here has none in `paths` to carry over",
            "give each of `paths` as many, like \"/old/*\"",
        ));
    }
    Ok(Some(to))
}

fn rate(table: &mut Table) -> Result<Rate, Fault> {
    let (requests, per) = (table.required("requests")?, table.required("per")?);
    if requests == 0 {
        return Err(table.fault(
            "requests",
            "this would refuse every request",
            "allow at least 1, or write `deny = true`",
        ));
    }
    if !(Duration::from_millis(1)..=Duration::from_hours(24)).contains(&per) {
        return Err(table.fault("per", "`per` is out of range", "choose from \"1ms\" to \"1d\""));
    }
    Ok(Rate { requests, per })
}

/// `why_not` gives the fix for a field that cannot be changed.
fn edits(
    table: &mut Table,
    key: &'static str,
    why_not: fn(&HeaderName) -> Option<&'static str>,
) -> Result<Vec<FieldEdit>, Fault> {
    let mut edits: Vec<FieldEdit> = Vec::new();
    for (at, value) in table.pairs::<At<String>>(key)? {
        let name: HeaderName = at.value.parse().map_err(|_| {
            at.fault(
                "expected the name of a header field",
                "write it like X-From, with no colon or space",
            )
        })?;
        let is_framing = is_hop_by_hop(&name)
            || name == http::header::CONTENT_LENGTH
            || name.as_str().starts_with("waypost-");
        if let Some(fix) =
            why_not(&name).or(is_framing.then_some("remove it; the edge sets it itself"))
        {
            return Err(at.fault(format!("a rule cannot change `{name}`"), fix));
        }
        if edits.iter().any(|edit| edit.name == name) {
            return Err(at.fault(format!("`{name}` is given twice"), "remove one"));
        }
        let parsed = HeaderValue::from_bytes(value.value.as_bytes());
        edits.push(FieldEdit {
            name,
            value: parsed.map_err(|_| {
                value
                    .fault("a field's value cannot hold control characters", "write it on one line")
            })?,
        });
    }
    Ok(edits)
}

fn why_not_in_request(name: &HeaderName) -> Option<&'static str> {
    match name.as_str() {
        "host" => Some("set `origin_host`"),
        "cdn-loop" => Some("remove it; the edge needs it to stop loops"),
        _ => NARROWING
            .contains(name)
            .then_some("remove it; the cache needs it to fetch and revalidate"),
    }
}

fn why_not_in_response(name: &HeaderName) -> Option<&'static str> {
    (name == http::header::CONTENT_RANGE).then_some("remove it; the edge sets it itself")
}

impl FromText for Template {
    const KIND: &'static str = "a path or a URL";
    const FIX: &'static str =
        "write it like \"/new/*\" or \"https://www.example.com/*\", with any * in its path";

    fn from_text(text: &str) -> Option<Self> {
        Self::parse(text)
    }
}
