//! Squid as the sibling, in each way and each direction.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;
use crate::support::{Process, Site, eventually};

/// It looks up no name, pings nobody, and keeps no file.
const CONFINED: &str = "visible_hostname squid.test\nhosts_file none\npinger_enable off\nnetdb_filename none
pid_filename none\ncache_log /dev/null\naccess_log none\ncache_mem 32 MB\nmaximum_object_size_in_memory 8 MB
http_access allow all\nicp_access allow all\nhtcp_access allow all\nhtcp_clr_access allow all
icp_query_timeout 5000\nminimum_direct_rtt 0\nminimum_direct_hops 0
digest_rebuild_period 1 seconds\ndigest_rewrite_period 1 seconds\ndigest_rebuild_chunk_percentage 100";

struct Squid {
    address: SocketAddr,
    _process: Process,
    _disk: tempfile::TempDir,
}

impl Squid {
    /// Lists it in the config, with these `keys`.
    fn describe(cdn: &mut Cdn, ask: &str, keys: &str) {
        let (ip, http, port) =
            (cdn.network.host(100), Cdn::PROXY, if ask == "htcp" { Cdn::HTCP } else { Cdn::ICP });
        cdn.tables(&format!("[[sibling]]\nname = 'squid'\nregion = 'eu'\naddress = '{ip}'\nhttp_port = {http}\nask = '{ask}'\nport = {port}\n{keys}"));
    }

    async fn start(cdn: &Cdn, lines: &str) -> Self {
        let (ip, icp, htcp) = (cdn.network.host(100), Cdn::ICP, Cdn::HTCP);
        let address = SocketAddr::new(ip.into(), Cdn::PROXY);
        // Without a `cache_dir` it makes no digest. Started as root, it becomes another user.
        let disk = tempfile::tempdir().unwrap();
        for folder in ["", "00", "00/00"].map(|it| disk.path().join(it)) {
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::set_permissions(folder, PermissionsExt::from_mode(0o777)).unwrap();
        }
        let lines = format!("cache_dir ufs {} 100 1 1\n{lines}", disk.path().display());
        let config = format!(
            "{lines}\n{CONFINED}\nhttp_port {address}\nicp_port {icp}\nhtcp_port {htcp}\ndns_nameservers {ip}\nudp_incoming_address {ip}\ntcp_outgoing_address {ip}\n"
        );
        let mut command = Command::new("squid");
        command
            .args(["-N", "-d1", "-n", &format!("test{}", ip.to_bits()), "-f"])
            .arg(cdn.write("squid.conf", config));
        let process = Process::spawn(&mut command, &cdn.path("squid.log"));
        eventually("Squid listens", async || {
            process.log().contains("Accepting ICP")
                && tokio::net::TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { address, _process: process, _disk: disk }
    }

    async fn get(&self, url: &str) -> Reply {
        Fetch::new(self.address, url).send().await
    }
}

fn as_sibling(cdn: &Cdn, ask: &str) -> String {
    let (port, options) = match ask {
        "icp" => (Cdn::ICP, "no-digest"),
        "htcp" => (Cdn::HTCP, "no-digest htcp"),
        _ => (0, "no-query"),
    };
    format!("cache_peer {} sibling {} {port} no-netdb-exchange {options}", cdn.ip("e1"), Cdn::PROXY)
}

#[tokio::test]
#[ignore = "needs squid"]
async fn what_squid_holds_costs_the_origin_nothing_more() {
    for ask in ["icp", "htcp", "digest"] {
        let site = Site::start().await;
        let mut cdn = fleet(&site, &["e1"]);
        Squid::describe(&mut cdn, ask, "");
        let squid = Squid::start(&cdn, "").await;
        for path in ["/a", "/large", "/service", "/purged"] {
            assert!(squid.get(&(site.url() + path)).await.body == Site::body(path, 1));
        }
        cdn.service("s", &site.url(), "").start_all().await;
        // Squid builds its digest when it sees fit, here in one step. One that has a later object has these too.
        let markers: Vec<_> = (0..500).map(|n| format!("{}/marker/{n}", site.url())).collect();
        for url in &markers {
            squid.get(url).await;
        }
        let mut markers = markers.iter();
        // An older digest claims about one in ten by chance, so a single hit proves nothing.
        eventually(&format!("Squid's {ask} gives ten hits in a row"), async || {
            for _ in 0..10 {
                if source(&through(&cdn, "e1", markers.next().unwrap()).send().await) != "peer" {
                    return false;
                }
            }
            true
        })
        .await;

        for path in ["/a", "/large"] {
            assert!(
                through(&cdn, "e1", &(site.url() + path)).send().await.body == Site::body(path, 1)
            );
            assert_eq!(site.count(path), 1, "{path} by {ask}");
        }
        assert!(cdn.fetch("e1", "s", "/service").send().await.body == Site::body("/service", 1));
        assert_eq!(site.count("/service"), 1, "{ask}");
        assert_eq!(source(&through(&cdn, "e1", &(site.url() + "/new")).send().await), "origin");

        // Squid's copy does not undo a purge, whether or not Squid hears of that.
        site.publish(2);
        let url = site.url() + "/purged";
        cdn.command(&["purge", &url]).await.ok();
        assert_eq!(through(&cdn, "e1", &url).send().await.body, Site::body("/purged", 2), "{ask}");
        if ask == "htcp" {
            eventually("Squid has dropped it", async || {
                squid.get(&url).await.body == Site::body("/purged", 2)
            })
            .await;
        }
    }
}

#[tokio::test]
#[ignore = "needs squid"]
async fn what_an_edge_holds_costs_squid_no_trip_to_the_origin() {
    for ask in ["icp", "htcp", "digest"] {
        let site = Site::start().await;
        let mut cdn = fleet(&site, &["e1"]);
        // As a sibling alone, it may have what is stored.
        Squid::describe(&mut cdn, "none", "");
        cdn.start_all().await;
        let paths: Vec<_> =
            (0..500).map(|n| format!("/{n}")).chain(["/large".into(), "/a".into()]).collect();
        for path in &paths {
            through(&cdn, "e1", &(site.url() + path)).send().await;
        }
        cdn.replace("clients = ['127.0.0.0/8']", "clients = ['10.0.0.0/8']").reload_all().await;
        let (squid, mut markers) = (Squid::start(&cdn, &as_sibling(&cdn, ask)).await, paths.iter());
        eventually(&format!("Squid finds one by {ask}"), async || {
            let path = markers.next().unwrap();
            squid.get(&(site.url() + path)).await;
            site.count(path) == 1
        })
        .await;

        for path in ["/a", "/large", "/new"] {
            assert!(squid.get(&(site.url() + path)).await.body == Site::body(path, 1));
            assert_eq!(site.count(path), 1, "{path} by {ask}");
        }
        assert_eq!(
            cdn.metrics("e1").await.sum("waypost_cache_responses_total", &[("code", "504")]),
            0.0,
            "{ask}"
        );
    }
}

#[tokio::test]
#[ignore = "needs squid"]
async fn squids_purge_reaches_every_edge() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["e1", "e2"]);
    Squid::describe(&mut cdn, "htcp", "");
    let squid =
        Squid::start(&cdn, &format!("acl purge method PURGE\n{}", as_sibling(&cdn, "htcp"))).await;
    cdn.start_all().await;
    let url = site.url() + "/a";
    let at_e2 = async || through(&cdn, "e2", &url).send().await;
    eventually("e2 has its own copy", async || source(&at_e2().await) == "memory").await;
    // Squid tells its siblings only of what it had itself.
    squid.get(&url).await;
    site.publish(2);
    Fetch::new(squid.address, &url).method("PURGE").send().await;
    eventually("e2 has dropped it", async || at_e2().await.body == Site::body("/a", 2)).await;
}

#[tokio::test]
#[ignore = "needs squid"]
async fn a_parent_gets_the_misses_and_a_loop_through_it_ends_at_the_origin() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["e1"]);
    Squid::describe(&mut cdn, "icp", "parent = true");
    cdn.start_all().await;
    let back = format!(
        "cache_peer {} parent {} 0 no-query no-digest no-netdb-exchange name=back\nacl loop urlpath_regex loop\nnever_direct allow loop\nalways_direct allow !loop",
        cdn.ip("e1"),
        Cdn::PROXY
    );
    let _squid = Squid::start(&cdn, &back).await;
    for (path, by_squid) in [("/a", true), ("/loop", false)] {
        assert_eq!(
            through(&cdn, "e1", &(site.url() + path)).send().await.body,
            Site::body(path, 1)
        );
        let asked = site.asked().pop().unwrap();
        assert_eq!(
            (site.count(path), asked.headers["via"].to_str().unwrap().contains("squid")),
            (1, by_squid)
        );
    }
}
