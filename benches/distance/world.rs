//! Three regions, each with two edges and an nginx cache, and origins in two of them.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::lab::{Fleet, Network, Object, download};
use crate::support::{Fetch, Process, eventually};

const REGIONS: [&str; 3] = ["eu", "us", "ap"];
const ROUND_TRIPS: [(&str, &str, u64); 3] =
    [("eu", "us", 80), ("us", "ap", 120), ("eu", "ap", 200)];

/// Each service is named after the region of its origin.
pub const US: &str = "us";
pub const AP: &str = "ap";
/// These have that region as their shield.
pub const US_SHIELDED: &str = "us-shielded";
pub const AP_SHIELDED: &str = "ap-shielded";

/// Whom a client asks. The client is in the same region.
#[derive(Clone, Copy)]
pub enum Server {
    Edge(&'static str),
    Nginx(&'static str),
    /// No cache: the client in this region goes to the origin.
    Origin(&'static str),
}

pub struct World {
    _nginx: Vec<Process>,
    pub fleet: Fleet,
}

impl World {
    pub fn description() -> String {
        let pairs = ROUND_TRIPS.map(|(a, b, millis)| format!("{a} to {b} {millis} ms"));
        let cores = std::thread::available_parallelism().map_or(0, usize::from);
        format!("Round trips: {}. All on {cores} cores.", pairs.join(", "))
    }

    pub async fn start(waypost: &Path) -> Self {
        let mut fleet = Fleet::new(Network::new(&REGIONS, &ROUND_TRIPS));
        fleet.binary = waypost.into();
        fleet.router("ns1", "eu").region("eu", &["eu1", "eu2"]);
        fleet.region("us", &["us1", "us2"]).region("ap", &["ap1", "ap2"]);
        for (plain, shielded) in [(US, US_SHIELDED), (AP, AP_SHIELDED)] {
            fleet.service(plain, plain, "").await;
            fleet.service(shielded, plain, &format!("shield = '{plain}'")).await;
        }
        fleet.start().await;
        let mut _nginx = Vec::new();
        for region in REGIONS {
            _nginx.push(start_nginx(&fleet, region).await);
        }
        fleet.settle().await;
        Self { _nginx, fleet }
    }

    /// From connecting to the last byte.
    pub async fn time(&self, server: Server, object: &Object) -> Duration {
        let fleet = &self.fleet;
        let (site, fetch) = match server {
            Server::Edge(edge) => (fleet.node(edge).site, fleet.fetch(edge, object)),
            Server::Nginx(region) => {
                (region, Fetch::new(nginx_address(fleet, region), &object.public_path()))
            }
            Server::Origin(region) => {
                (region, Fetch::new(fleet.origin(object.service).address, &object.path))
            }
        };
        let start = Instant::now();
        download(&fleet.network[site], fetch, object.size).await.unwrap();
        start.elapsed()
    }

    /// Gives an edge fresh digests, without the wait for `digest_interval`.
    pub async fn restart(&mut self, edge: &str) {
        self.fleet.kill(edge);
        self.fleet.start().await;
        self.fleet.settle().await;
    }
}

fn nginx_address(fleet: &Fleet, region: &str) -> SocketAddr {
    (fleet.network[region].host(200), Fleet::HTTP).into()
}

async fn start_nginx(fleet: &Fleet, region: &str) -> Process {
    let (address, folder) = (nginx_address(fleet, region), fleet.path(&format!("nginx-{region}")));
    let (mut upstreams, mut locations) = (String::new(), String::new());
    for service in [US, AP, US_SHIELDED, AP_SHIELDED] {
        let origin = fleet.origin(service).address;
        upstreams += &format!("upstream {service} {{ server {origin}; keepalive 32; }}\n");
        locations += &format!("location /{service}/ {{ proxy_pass http://{service}/; }}\n");
    }
    let config = format!(
        "daemon off;
        master_process off;
        user root;
        pid pid;
        events {{}}
        http {{
            access_log off;
            sendfile on;
            client_body_temp_path spool;
            fastcgi_temp_path spool;
            proxy_temp_path spool;
            scgi_temp_path spool;
            uwsgi_temp_path spool;
            proxy_cache_path cache keys_zone=objects:1m;
            proxy_cache objects;
            proxy_http_version 1.1;
            proxy_set_header Connection '';
            {upstreams}
            server {{
                listen {address};
                {locations}
            }}
        }}"
    );
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(format!("{folder}/nginx.conf"), config).unwrap();
    let (site, log) = (&fleet.network[region], Path::new(&folder).join("log"));
    let mut nginx = site.spawn("nginx", &["-p", &folder, "-c", "nginx.conf", "-e", "stderr"], &log);
    let listens = async || {
        assert!(nginx.is_running(), "nginx exited");
        site.enter(|| TcpStream::connect(address)).is_ok()
    };
    eventually("nginx listens", listens).await;
    nginx
}
