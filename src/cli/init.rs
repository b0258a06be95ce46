//! `waypost init`.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, ensure};

use super::output::print;
use crate::config::{Config, Domain, FromText, Origin};
use crate::fleet::Secret;

/// Write a starter config, zone file and secret
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  waypost init --zone cdn.example.com --origin https://www.example.com \\
      --router 192.0.2.53 --edge 192.0.2.10 --edge 198.51.100.10")]
pub struct Args {
    /// The folder to write to
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// The zone that you will delegate to the routers
    #[arg(long, default_value = "cdn.example", value_parser = from_text::<Domain>)]
    zone: Domain,
    /// Where the first service's files come from
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8000", value_parser = from_text::<Origin>)]
    origin: Origin,
    /// The public address of a router; may be repeated
    #[arg(long = "router", value_name = "ADDRESS", default_value = "127.0.0.1")]
    routers: Vec<IpAddr>,
    /// The public address of an edge; may be repeated
    #[arg(long = "edge", value_name = "ADDRESS", default_value = "127.0.0.2")]
    edges: Vec<IpAddr>,
    /// Where nodes keep their files; the systemd units and the image need /var/lib/waypost
    #[arg(long, value_name = "FOLDER", default_value = "state")]
    state_dir: String,
}

pub fn from_text<T: FromText>(text: &str) -> Result<T, String> {
    T::from_text(text).ok_or_else(|| format!("expected {}; {}", T::KIND, T::FIX))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    ensure!(!args.zone.is_empty(), "--zone must be a domain of yours, such as cdn.example.com");
    let (path, config) = (args.folder.join("cdn.toml"), args.config());
    let router = Config::parse(&config, &path)?.routers.remove(0);
    let files = [
        (path.clone(), config, 0o644),
        (args.folder.join(format!("{}.zone", args.zone)), args.zone_file(), 0o644),
        (args.folder.join("fleet.secret"), format!("{}\n", Secret::random()?.reveal()), 0o600),
    ];
    for (path, ..) in &files {
        ensure!(
            !path.exists(),
            "{} exists, so nothing was written; name an empty folder",
            path.display()
        );
    }
    for (path, text, mode) in &files {
        let write = || {
            std::fs::create_dir_all(&args.folder)?;
            File::options()
                .write(true)
                .create_new(true)
                .mode(*mode)
                .open(path)?
                .write_all(text.as_bytes())
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        print(format_args!("wrote {}", path.display()))?;
    }
    Ok(print(format_args!(
        "\nEdit them, copy all three to each server, then:\n  \
         waypost check -c {path}\n  \
         waypost router -c {path} --name ns1\n  \
         waypost edge -c {path} --name edge1\n  \
         curl -iL http://{router}/static/",
        path = path.display(),
        router = SocketAddr::new(router.addresses[0], router.ports.http),
    ))?)
}

impl Args {
    fn config(&self) -> String {
        let Self { zone, origin, .. } = self;
        let state_dir = toml::Value::from(&*self.state_dir);
        let mut text = format!(
            "# One file describes the whole CDN, and every node reads the same one.\n\
             zone = \"{zone}\"\nzone_file = \"{zone}.zone\"\nsecret_file = \"fleet.secret\"\nstate_dir = {state_dir}\n"
        );
        if self.routers.iter().chain(&self.edges).all(IpAddr::is_loopback) {
            text += "\n# For a trial without root. Remove these to serve on 53, 80 and 443.\n\
                [ports]\ndns = 5300\nhttp = 8080\nhttps = 8443\n";
        }
        text += "\n# HTTPS, once the zone is delegated. Naming a CA accepts its terms.\n\
            # [tls.acme]\n# directory = \"https://acme-v02.api.letsencrypt.org/directory\"\n";
        for (address, number) in self.routers.iter().zip(1..) {
            text += &format!("\n[[router]]\nname = \"ns{number}\"\naddresses = [\"{address}\"]\n");
            if self.edges.contains(address) {
                text += "# The edge at this address has the usual ports, so the redirect moves aside.\n\
                    ports = { http = 8081, https = 8444, peer = 7402 }\n";
            }
            text += &admin(address, 9180);
        }
        text += "\n[[region]]\nname = \"main\"\n# networks = [\"10.1.0.0/16\"]\n";
        for (address, number) in self.edges.iter().zip(1..) {
            text += &format!(
                "\n[[edge]]\nname = \"edge{number}\"\nregion = \"main\"\naddresses = [\"{address}\"]\n{}\
                 capacity = 20000  # requests a second at which it is full\n\
                 cache = {{ memory = \"512MiB\", disk = \"10GiB\" }}\n",
                admin(address, 9181)
            );
        }
        text + &format!(
            "\n[[service]]\nname = \"static\"\norigin = \"{origin}\"\ncompress = [\"zstd\", \"br\", \"gzip\"]\n# hostnames = [\"static.example.com\"]\n"
        )
    }

    fn zone_file(&self) -> String {
        let mut text = format!(
            "; Static records. The services' own names are answered without being listed here.\n\
             $ORIGIN {}.\n$TTL 1h\n@    SOA  ns1 hostmaster 1 2h 15m 2w 1m\n",
            self.zone
        );
        for (address, number) in self.routers.iter().zip(1..) {
            let kind = if address.is_ipv4() { "A   " } else { "AAAA" };
            text += &format!("@    NS   ns{number}\nns{number}  {kind} {address}\n");
        }
        text
    }
}

/// Nodes that are tried on one machine cannot all have the default.
fn admin(address: &IpAddr, port: u16) -> String {
    match address.is_loopback() {
        true => format!("admin = \"{}\"\n", SocketAddr::new(*address, port)),
        false => String::new(),
    }
}
