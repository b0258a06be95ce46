//! `waypost join`. Each step can be taken again, so a join that was cut short goes on with the same line.

use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

use super::rollout::Rollout;
use super::session::Session;
use crate::cli::command::{ConfigFile, block_on};
use crate::cli::output::print;
use crate::cli::routers::CALL_TIMEOUT;
use crate::cli::serve;
use crate::config::{Config, FromText, Name};
use crate::fleet::bundle::Contents;
use crate::fleet::invitation::{JOIN_PATH, Token, Welcome};
use crate::fleet::{Identity, Secret};
use crate::node::configs::{Archive, Start};
use crate::node::files;

const MAX_ANSWER_BYTES: usize = 256 << 20;

/// Make this server an edge of the fleet that `waypost invite` was run for, and run it
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost join TOKEN
  waypost join TOKEN -c /etc/waypost/cdn.toml --name fra2 --no-start && systemctl enable --now waypost-edge@fra2")]
pub struct Args {
    token: String,
    #[command(flatten)]
    file: ConfigFile,
    /// The edge's name, if the invitation has none [default: this server's]
    #[arg(long)]
    name: Option<String>,
    /// Where clients reach it [default: the address that the router sees]
    #[arg(long)]
    address: Option<IpAddr>,
    /// Only add it to the fleet, and write its files
    #[arg(long)]
    no_start: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (config, name) = block_on(join(&args))?;
    print(format_args!(
        "This server is the edge {name}. From now on, start it with: waypost edge --name {name} -c {}",
        config.path.display()
    ))?;
    if args.no_start { Ok(()) } else { serve::joined_edge(config, &name) }
}

async fn join(args: &Args) -> anyhow::Result<(Config, Name)> {
    let (path, token) = (
        &args.file.config,
        Token::read(&args.token).context(
            "this is not a whole token; copy all of the line that `waypost invite` printed",
        )?,
    );
    let pending = path.with_added_extension("joining");
    ensure!(
        !path.exists() || pending.exists(),
        "{} exists, so this server has joined or has a config of its own; start it with `waypost edge`, or name another file with -c",
        path.display()
    );
    files::create_folder_of(path)?;
    let is_first = files::save_new(&pending, &Secret::random()?.fingerprint())?;
    let knocked =
        knock(&token, &files::load::<String>(&pending)?.unwrap_or_default(), args.address).await;
    let (Welcome { secret, terms, config, seen_as }, local) = knocked?.inspect_err(|_| {
        if is_first {
            drop(std::fs::remove_file(&pending))
        }
    })?;

    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let name = terms
        .name
        .as_deref()
        .or(args.name.as_deref())
        .or(host.trim().split('.').next())
        .and_then(Name::from_text);
    let name = name.with_context(|| format!("give this edge a --name; {}", Name::FIX))?;
    let (address, own) = (args.address.unwrap_or(seen_as), Config::parse(&config, path)?);
    let entry = terms.entry(
        &name,
        address,
        std::net::UdpSocket::bind((address, 0)).is_err().then_some(local),
    );
    let session = Session::with(&own, Identity::new(&secret)?).await?;
    let bundle = match session.config(&own)?.edge_named(&name) {
        Some(_) if session.running.config.contains(&entry) && session.running.number > 0 => {
            session.running.clone()
        }
        Some(_) => bail!(
            "the fleet has an edge named {name}; give another --name, or `waypost remove` that one"
        ),
        None => {
            let (config, note) =
                (format!("{}{entry}", session.running.config), format!("{name} joined"));
            let rollout = Rollout::new(
                &session,
                &own,
                Contents { config, note, joined: Some(entry), ..Contents::clone(&session.running) },
            )
            .await?;
            rollout.run(|| ()).await.context("run the same line again to go on")?;
            rollout.bundle
        }
    };

    let config = Config::parse(&bundle.config, path)?;
    write_for_group(
        &config.secret_file.clone().unwrap_or_else(|| config.folder().join(Secret::JOINED_FILE)),
        &format!("{}\n", secret.reveal()),
    )?;
    write_for_group(path, &bundle.config)?;
    let archive = Arc::new(Archive::open(&config.state_dir.join(&*name), false)?);
    Start::adopt(&archive, &archive.fetch(&bundle.id, &session.source()).await?, path)?;
    // The edge may run as another user, who has to get through to its own folder.
    std::fs::set_permissions(&config.state_dir, PermissionsExt::from_mode(0o755)).ok();
    std::fs::remove_file(pending)?;
    Ok((config, name))
}

/// The package's folder gives its files the group that the units run as.
fn write_for_group(path: &Path, text: &str) -> anyhow::Result<()> {
    files::create_folder_of(path)?;
    files::write(path, text.as_bytes())?;
    let has_own_group = files::folder_of(path).metadata()?.permissions().mode() & 0o2000 != 0;
    Ok(std::fs::set_permissions(
        path,
        PermissionsExt::from_mode(if has_own_group { 0o640 } else { 0o600 }),
    )?)
}

/// The inner error is the router's refusal. Also returns the address that this server asked from.
async fn knock(
    token: &Token,
    server: &str,
    own: Option<IpAddr>,
) -> anyhow::Result<anyhow::Result<(Welcome, IpAddr)>> {
    let (knock, open) = token.knock(server)?;
    let exchange = async {
        let socket =
            if token.router.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        own.inspect(|&own| drop(socket.bind((own, 0).into())));
        let stream = socket.connect(token.router).await?;
        let local = stream.local_addr()?.ip();
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = http::Request::post(JOIN_PATH)
            .header("host", token.router.to_string())
            .body(Full::<Bytes>::from(serde_json::to_vec(&knock)?))?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        anyhow::Ok((
            head.status,
            Limited::new(body, MAX_ANSWER_BYTES)
                .collect()
                .await
                .map_err(|error| anyhow::anyhow!(error))?
                .to_bytes(),
            local,
        ))
    };
    let answer = tokio::time::timeout(CALL_TIMEOUT, exchange).await.map_err(Into::into).flatten();
    let (status, body, local) = answer.with_context(|| {
        format!(
            "cannot reach the router at {}; run the same line again once it answers",
            token.router
        )
    })?;
    if !status.is_success() {
        return Ok(Err(anyhow::anyhow!(
            "the router refuses: {}",
            String::from_utf8_lossy(&body[..body.len().min(300)]).escape_debug()
        )));
    }
    Ok(Ok((
        serde_json::from_slice(&body)
            .ok()
            .and_then(open)
            .context("the answer is not from the router that gave the token")?,
        local,
    )))
}
