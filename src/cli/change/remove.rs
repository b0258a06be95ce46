//! `waypost remove`.

use std::time::Duration;

use anyhow::Context;

use super::base;
use super::rollout::Rollout;
use super::session::{Common, Session};
use crate::cli::command::{ConfigFile, Done};
use crate::cli::output::print;
use crate::cli::routers::{CALL_TIMEOUT, Fleet};
use crate::config::Config;
use crate::fleet::bundle::Contents;
use crate::node::files;
use crate::router::api::drain::{DRAIN_PATH, Drained, Request, UNDRAIN_PATH};

/// Drain a node, and take it out of the fleet's config
#[derive(clap::Args)]
#[command(after_help = "Example:\n  waypost remove fra1")]
pub struct Args {
    /// The edge or router
    name: String,
    #[command(flatten)]
    common: Common,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let (own, name) = (args.common.file.load()?, args.name.to_ascii_lowercase());
    let session = Session::open(&own).await?;
    let running = Config::parse(&session.running.config, &own.path)?;
    let config = without(&running, &name).with_context(|| format!("the fleet's config has no [[edge]] or [[router]] named `{name}` that can be cut out; edit the file and apply it, or scale its pool"))?;
    let rollout = Rollout::new(
        &session,
        &own,
        Contents {
            config,
            note: format!("{name} removed"),
            joined: None,
            ..Contents::clone(&session.running)
        },
    )
    .await?;
    print(rollout.describe()?.trim_end())?;
    if running.router_named(&name).is_some() {
        print("Its NS records must be out of the zone files and the parent, and their TTL over.")?;
    }
    args.common.confirm(&format!("Drain {name}, and remove it?"))?;

    let other = own
        .routers
        .iter()
        .find(|router| own.router_named(&name).is_some() && *router.name != *name);
    let router = Fleet {
        file: ConfigFile { config: own.path.clone() },
        router: other.map(|it| it.name.to_string()),
    }
    .contact(&own)
    .await?;
    let request = Request { name: name.clone() };
    router.call::<Drained>(DRAIN_PATH, &request, CALL_TIMEOUT).await?;
    print(format_args!(
        "{name} is drained. Waiting {} s, until no resolver has its address.",
        running.longest_ttl()
    ))?;
    tokio::time::sleep(Duration::from_secs(running.longest_ttl().into())).await;
    let is_own_current = base::load(&own.path)? == session.head;
    let keep = || {
        let edited =
            without(&own, &name).map_or(Ok(()), |text| files::write(&own.path, text.as_bytes()));
        match edited {
            Ok(()) if is_own_current => base::save(&own.path, &rollout.bundle.head()),
            _ => eprintln!("note: run `waypost pull` before your next apply"),
        }
    };
    let done = rollout
        .run(keep)
        .await
        .with_context(|| format!("{name} is still in the config, and stays drained"))?;
    // Or a server that later joins under its name would get no clients.
    let _ = router.call::<Drained>(UNDRAIN_PATH, &request, CALL_TIMEOUT).await;
    print(format_args!(
        "Stop {name} now. It still has the fleet's secret, until `waypost rotate-secret`."
    ))?;
    Ok(done)
}

/// The config's text with the node's table cut out, and all else as it was.
fn without(config: &Config, name: &str) -> Option<String> {
    let lines: Vec<_> = config.text.split_inclusive('\n').collect();
    let heading = |line: &str| {
        line.trim_start()
            .strip_prefix('[')
            .map(|rest| rest.trim_start_matches(['[', ' ']).to_ascii_lowercase())
    };
    let is_end = |line: &&str| {
        heading(line).is_some_and(|it| !it.starts_with("edge.") && !it.starts_with("router."))
    };
    let count = |config: &Config| config.edges.len() + config.routers.len();
    (0..lines.len()).filter(|&at| is_end(&lines[at])).find_map(|start| {
        let mut end = lines[start + 1..]
            .iter()
            .position(is_end)
            .map_or(lines.len(), |length| start + 1 + length);
        lines[start..end].iter().find(|line| line.to_ascii_lowercase().contains(name))?;
        // A comment just above the next table is about that one.
        while end < lines.len() && lines[end - 1].trim_start().starts_with('#') {
            end -= 1;
        }
        let text = [&lines[..start], &lines[end..]].concat().concat();
        let rest = Config::parse(&text, &config.path).ok()?;
        (count(&rest) + 1 == count(config)
            && rest.edge_named(name).is_none()
            && rest.router_named(name).is_none()
            && (config.edge_named(name).is_some() || config.router_named(name).is_some()))
        .then_some(text)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_own_table_goes() {
        let edge = |name| {
            format!(
                "[[edge]]\nname = '{name}'\nregion = 'e1'\naddresses = ['::1']\n[edge.cache]\ndisk = 0\n"
            )
        };
        let text = |middle: &str| {
            format!("zone = 'z'\n[[region]]\nname = 'e1'\n{middle}# The second.\n{}", edge("e12"))
        };
        let config = Config::parse(&text(&edge("E1")), "".as_ref()).unwrap();
        assert_eq!((without(&config, "e1"), without(&config, "e")), (Some(text("")), None));
    }
}
