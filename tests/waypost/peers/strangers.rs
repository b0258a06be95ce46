//! Nodes that have the config, but not the fleet's secret.

use super::*;
use crate::support::{Fetch, run, waypost};

const OTHER_SECRET: &str = "not the secret that the fleet was given";

async fn start_stranger(cdn: &mut Cdn, name: &str) {
    cdn.spawn(name, |command| _ = command.env("WAYPOST_SECRET", OTHER_SECRET));
    cdn.ready(name).await;
}

#[tokio::test]
async fn an_edge_without_the_secret_can_neither_read_nor_announce() {
    let site = Site::start().await;
    let members = ["eu1", "eu2"];
    let mut cdn = fleet(&site, &["eu1", "eu2", "eu3"], PATIENT);
    start(&mut cdn, &members).await;
    fetch_many(&cdn, &members, 20).await;
    start_stranger(&mut cdn, "eu3").await;

    assert_eq!(fetch_many(&cdn, &["eu3"], 40).await, ["origin"; 40]);
    for gauge in [&of_dht("peers"), "waypost_digests"] {
        assert_eq!(metric(&cdn, "eu3", gauge, &[]).await, 0);
    }
    fetch_many(&cdn, &members, 40).await;
    assert_eq!(site.asked().len(), 80);
    assert_eq!(total(&cdn, &members, "waypost_directory_hints_total", &[]).await, 0);
    for path in ["/v1/object/s/0", "/digest/v1"] {
        let plain = Fetch::new(cdn.address("eu1", Cdn::PEER), path).try_send().await;
        assert!(plain.is_err(), "{plain:?}");
    }
}

#[tokio::test]
async fn neither_a_command_nor_a_router_without_the_secret_can_purge() {
    let site = Site::start().await;
    let mut cdn = fleet(&site, &["eu1"], PATIENT);
    cdn.router("ns1", "").router("ns2", "").start(&["ns1", "eu1"]).await;
    fetch(&cdn, "eu1", "/a").await;
    site.publish(2);
    let purge = async |cdn: &Cdn| {
        let mut command = waypost();
        command.args(["purge", "--service", "s", "--all", "-c"]).arg(cdn.config());
        run(command.env("WAYPOST_SECRET", OTHER_SECRET)).await
    };
    let refused = purge(&cdn).await;
    assert!(refused.code == Some(1) && refused.stderr.contains("secret"), "{refused:?}");

    start_stranger(&mut cdn, "ns2").await;
    let unheard = purge(&cdn).await;
    assert!(unheard.stdout.contains("0 of 1 edges"), "{unheard:?}");
    assert_eq!(source(&fetch(&cdn, "eu1", "/a").await), "memory");
}
