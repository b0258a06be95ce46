//! The demo's flags.

use crate::cli::init::from_text;
use crate::config::Origin;

/// Run a whole CDN on loopback, with no root and no files
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  waypost demo
  waypost demo --origin http://127.0.0.1:8000")]
pub struct Args {
    /// Put the demo in front of your own site
    #[arg(long, value_name = "URL", value_parser = from_text::<Origin>)]
    pub origin: Option<Origin>,
    /// The router's DNS port
    #[arg(long, value_name = "PORT", default_value_t = 5300, value_parser = port())]
    pub dns_port: u16,
    /// The port of the redirect and of the edges
    #[arg(long, value_name = "PORT", default_value_t = 8080, value_parser = port())]
    pub http_port: u16,
    /// The port of the status page and of every node's metrics
    #[arg(long, value_name = "PORT", default_value_t = 9180, value_parser = port())]
    pub admin_port: u16,
}

fn port() -> impl clap::builder::TypedValueParser<Value = u16> {
    clap::value_parser!(u16).range(1..)
}
