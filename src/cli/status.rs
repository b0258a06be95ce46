//! `waypost status`.

use std::time::Duration;

use indicatif::{DecimalBytes, HumanDuration};

use super::command::Done;
use super::output::{Format, percent, table};
use super::routers::{CALL_TIMEOUT, Fleet};
use crate::router::api::status::PATH;
use crate::router::health::State;
use crate::router::status::{EdgeStatus, NodeStatus, Status};

/// Show every node's health, load and hit ratio
#[derive(clap::Args)]
#[command(after_help = "\
Exits with 3 if a node that is not drained is down, is leaving, or cannot reach an origin, and if nodes run different configs.

Examples:
  waypost status
  waypost status --router ns2 --json")]
pub struct Args {
    #[command(flatten)]
    fleet: Fleet,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args) -> anyhow::Result<Done> {
    let config = args.fleet.file.load()?;
    let status: Status = args.fleet.contact(&config).await?.call(PATH, &(), CALL_TIMEOUT).await?;
    args.format.print(&status, describe)?;
    let all_up = nodes(&status)
        .all(|node| node.drained || (node.state == State::Up && node.dead_addresses.is_empty()));
    let reaches_origins = |edge: &EdgeStatus| edge.node.drained || edge.origins_down.is_empty();
    Ok(Done::wholly_if(
        all_up
            && status.clash.is_none()
            && !nodes(&status).any(|node| node.has_drifted)
            && status.other_keys.is_empty()
            && status.edges.iter().all(reaches_origins),
    ))
}

fn nodes(status: &Status) -> impl Iterator<Item = &NodeStatus> {
    status.routers.iter().chain(status.edges.iter().map(|edge| &edge.node))
}

fn describe(status: &Status) -> String {
    let router = |node: &NodeStatus| {
        [
            node.name.clone(),
            node.addresses[0].to_string(),
            health(node),
            config(node),
            program(node),
        ]
    };
    let edge = |edge: &EdgeStatus| {
        [
            edge.node.name.clone(),
            edge.region.clone(),
            health(&edge.node) + if edge.origins_down.is_empty() { "" } else { ", no origin" },
            percent(edge.load),
            format!("{:.0}", edge.requests_per_second),
            DecimalBytes(edge.bytes_per_second as u64).to_string(),
            percent(edge.hit_ratio),
            config(&edge.node),
            program(&edge.node),
        ]
    };
    let mut text = format!(
        "{}, as {} sees it\n\n{}\n{}\n",
        status.zone,
        status.router,
        table(
            ["ROUTER", "ADDRESS", "HEALTH", "CONFIG", "PROGRAM"],
            status.routers.iter().map(router)
        ),
        table(
            [
                "EDGE",
                "REGION",
                "HEALTH",
                "LOAD",
                "REQUESTS/S",
                "SENT/S",
                "HITS",
                "CONFIG",
                "PROGRAM"
            ],
            status.edges.iter().map(edge)
        ),
    );
    for node in nodes(status) {
        let time = HumanDuration(Duration::from_secs(node.state_seconds));
        text.extend(
            node.cause
                .iter()
                .map(|cause| format!("{} has been down for {time}: {cause}\n", node.name)),
        );
        text.extend(node.dead_addresses.iter().map(|address| {
            format!("{} does not answer at {address}, which is left out of answers\n", node.name)
        }));
        if let Some(runs) = node.runs.as_ref().filter(|_| node.has_drifted) {
            let reason =
                runs.refusal.clone().unwrap_or_else(|| "`waypost apply` makes all alike".into());
            text += &format!("{} has drifted from the fleet's config: {reason}\n", node.name);
        }
        if !node.reached_by.is_empty() {
            let routers = node.reached_by.join(", ");
            text += &format!("  It answers {routers}, so it keeps its clients.\n");
        }
    }
    text.extend(status.clash.iter().map(|lost| format!("Another config {} was applied at the same time, and lost. Its author should `waypost pull`, and apply the change again; `waypost rollback --to {}` brings it back whole\n", lost.number, lost.id.short())));
    text.extend(status.other_keys.iter().map(|other| {
        format!(
            "{other} has other DNSSEC keys than {}, so validation fails; give both the same file\n",
            status.router
        )
    }));
    for edge in status.edges.iter().filter(|edge| !edge.origins_down.is_empty()) {
        let services = edge.origins_down.join(", ");
        text += &format!("{} cannot reach the origin of {services}\n", edge.node.name);
    }
    text
}

fn config(node: &NodeStatus) -> String {
    let Some(runs) = &node.runs else { return "-".into() };
    let source = runs.bundle.map_or("file".into(), |number| format!("#{number}"));
    format!(
        "{source} {}{}",
        runs.config.short(),
        if runs.is_trial {
            ", on trial"
        } else if node.has_drifted {
            ", drifted"
        } else {
            ""
        }
    )
}

fn program(node: &NodeStatus) -> String {
    node.runs.as_ref().map_or("-".into(), |runs| runs.program.clone())
}

fn health(node: &NodeStatus) -> String {
    let state = match node.state {
        State::Up => "up",
        State::Leaving => "leaving",
        State::Down => "down",
    };
    format!("{state}{}", if node.drained { ", drained" } else { "" })
}
