//! `waypost check`.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use serde::Serialize;

use super::command::ConfigFile;
use super::output::Format;
use crate::config::dns::Dnssec;
use crate::config::{Config, Name};
use crate::edge;
use crate::fleet::Secret;
use crate::node::configs::{Role, Start};
use crate::node::{certificates, listen};
use crate::router::dns::dnssec::KeyFile;
use crate::router::snapshot::Loaded;
use crate::routing::rules::Countries;
use crate::routing::target::Services;
use crate::routing::{Table, rules};

/// Check the config and the files it names, and print the records for the parent zone
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  waypost check -c /etc/waypost/cdn.toml && systemctl reload waypost-router@ns1"
)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    format: Format,
    /// Check only what this node would load, on its own machine
    #[arg(long)]
    name: Option<String>,
}

#[derive(Default, Serialize)]
struct Checked {
    /// NS, glue and DS records, as lines of a zone file.
    delegation: Vec<String>,
    /// What each name of the customer's own needs for its certificate.
    acme_aliases: Vec<String>,
    warnings: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let own = args.file.load()?;
    let Some(name) = &args.name else { return report(&args, Arc::new(own)) };
    let role = if own.router_named(name).is_some() { Role::Router } else { Role::Edge };
    let config = Arc::new(Start::new(own, role, name)?.config());
    config
        .nodes()
        .filter(|node| node.name.eq_ignore_ascii_case(name))
        .try_for_each(|node| listen::refuse_clashes(&config, node))?;
    certificates::read_files(&config)?;
    match role {
        Role::Router => Loaded::read(config.clone()).and_then(|_| Table::new(&config)).map(drop)?,
        Role::Edge => Services::load(&config)
            .and_then(|_| Countries::load(&config))
            .and_then(|_| edge::check_files(&config))?,
    }
    args.format
        .print(&Checked::default(), |_| format!("{} is valid for {name}.", config.path.display()))
}

/// Reads every file that the config names. Returns what is allowed, and unlikely to be meant.
pub fn warnings(config: Arc<Config>) -> anyhow::Result<Vec<String>> {
    Ok(check(config)?.warnings)
}

fn check(config: Arc<Config>) -> anyhow::Result<Checked> {
    if let Some(Dnssec { keys, .. }) = &config.dns.dnssec
        && KeyFile::create(keys)?
    {
        eprintln!(
            "note: made a new DNSSEC key in {}; every router needs this same file, so copy it and back it up",
            keys.display()
        );
    }
    let loaded = Loaded::read(config.clone())?;
    Table::new(&config)?;
    config.nodes().try_for_each(|node| listen::refuse_clashes(&config, node))?;
    edge::check_files(&config)?;
    let mut warnings = loaded.warnings();
    warnings.extend(rules::warnings(&config));
    match Secret::load_for_node(&config) {
        Ok(_) => {}
        // The nodes may be given it through their environment.
        Err(error) if !config.secret_file.as_ref().is_some_and(|file| file.exists()) => {
            warnings.push(format!("{error:#}"))
        }
        Err(error) => return Err(error),
    }
    warnings.extend(certificate_warnings(&config)?);
    warnings.extend(shared_ports(&config));

    let aliases = config.acme_subjects().filter(|subject| {
        subject.name != subject.service && !loaded.authority.answers_challenges(&subject.name)
    });
    let aliases = aliases
        .map(|own| format!("_acme-challenge.{}. CNAME _acme-challenge.{}.", own.name, own.service));
    Ok(Checked {
        delegation: loaded.authority.delegation(),
        acme_aliases: aliases.collect(),
        warnings,
    })
}

fn report(args: &Args, config: Arc<Config>) -> anyhow::Result<()> {
    args.format.print(&check(config.clone())?, |checked| {
        checked.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let mut text = format!("{} is valid.\n", config.path.display());
        let lists = [
            ("Add to the parent zone", &checked.delegation),
            ("Add to your own zones, for certificates", &checked.acme_aliases),
        ];
        for (heading, lines) in lists.iter().filter(|(_, lines)| !lines.is_empty()) {
            text += &format!("\n{heading}:\n{}\n", lines.join("\n"));
        }
        text
    })
}

fn certificate_warnings(config: &Config) -> anyhow::Result<Vec<String>> {
    let files = certificates::read_files(config)?.files;
    let now = UNIX_EPOCH.elapsed()?.as_secs() as i64;
    let expired = files.iter().filter(|held| held.not_after < now).map(|expired| {
        format!("the certificate for {} has expired; replace it", expired.names.join(", "))
    });
    // ACME orders whatever the files leave out.
    let services =
        config.services.iter().filter(|_| config.tls.is_some() && config.acme().is_none());
    let uncovered = services.filter_map(|service| {
        let domain = config.domain_of(service);
        let own = [domain.child("*"), domain].into_iter().chain(service.hostnames.iter().cloned());
        let lacking = own.filter(|name| !certificates::serves(&files, name));
        let lacking =
            lacking.map(|name| name.to_string()).reduce(|all, name| all + ", " + &name)?;
        Some(format!(
            "no certificate covers {lacking}, so HTTPS fails there; add one, or [tls.acme]"
        ))
    });
    Ok(expired.chain(uncovered).collect())
}

/// Two nodes may share a machine, but not a port.
fn shared_ports(config: &Config) -> Vec<String> {
    let mut taken: HashMap<SocketAddr, &Name> = HashMap::new();
    let mut warnings = Vec::new();
    for node in config.nodes() {
        let ports =
            [("http", node.ports.http), ("peer", node.ports.peer), ("https", node.ports.https)];
        for &(key, port) in &ports[..if config.tls.is_some() { 3 } else { 2 }] {
            let address = SocketAddr::new(node.addresses[0], port);
            if let Some(other) = taken.insert(address, &node.name) {
                let name = &node.name;
                warnings.push(format!("{other} and {name} both use {address}; give one another address, or its own `ports.{key}`"));
            }
        }
    }
    warnings
}
