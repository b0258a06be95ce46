use super::operator::{Operator, assert_refused, fleet};
use crate::support::{Cdn, Fetch, Origin, Process};

fn empty_server(cdn: &Cdn, name: &str) -> Operator {
    std::fs::create_dir(cdn.path(name)).unwrap();
    Operator { folder: cdn.path(name) }
}

async fn invite(operator: &Operator) -> String {
    operator.run("invite").await.ok().trim().strip_prefix("waypost ").unwrap().into()
}

#[tokio::test]
async fn one_line_makes_an_edge_once_and_one_command_takes_it_out() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start_all().await;
    let (ann, server, address) =
        (Operator::new(&cdn, "ann"), empty_server(&cdn, "e3"), cdn.network.host(50));
    let line = invite(&ann).await;
    let _edge = Process::spawn(
        &mut server.command(&format!("{line} --name e3 --address {address}")),
        &cdn.path("e3.log"),
    );
    ann.sees(5, "#1").await;
    assert_eq!(Fetch::new((address, Cdn::HTTP).into(), "/web/a").send().await.text(), "/a");

    let second = empty_server(&cdn, "e4");
    assert_refused(second.run(&format!("{line} --name e4")).await, "has been used");
    assert_refused(second.run(&line[..20]).await, "not a whole token");
    assert_eq!(second.folder.read_dir().unwrap().count(), 0);

    // Her file is from before the join.
    ann.add_service("shop", &origin, "");
    ann.apply().await.ok();
    ann.sees(5, "#2").await;

    assert_refused(ann.run("remove e3").await, "--yes");
    assert_refused(ann.run("remove e9 --yes").await, "e9");
    let told = ann.run("remove E3 --yes").await.ok();
    assert!(told.contains("\n33.") || told.contains("\n32.") || told.contains("\n34."), "{told}");
    ann.sees(4, "#3").await;
    assert!(!ann.read("cdn.toml").contains("\"e3\"") && ann.read("cdn.toml").contains("shop"));
}

#[tokio::test]
async fn a_token_past_its_hour_is_refused() {
    let mut cdn = fleet(&Origin::echo().await);
    cdn.start(&["ns1"]).await;
    let line = invite(&Operator::new(&cdn, "ann")).await;
    cdn.kill("ns1");
    let file = "state/ns1/invitations.json";
    let mut stored: serde_json::Value =
        serde_json::from_slice(&std::fs::read(cdn.path(file)).unwrap()).unwrap();
    stored["data"][0]["expires"] =
        (stored["data"][0]["expires"].as_u64().unwrap() - 3_600_000).into();
    cdn.write(file, stored.to_string());
    cdn.start(&["ns1"]).await;
    let server = empty_server(&cdn, "e3");
    assert_refused(server.run(&format!("{line} --name e3")).await, "has expired");
    assert_eq!(server.folder.read_dir().unwrap().count(), 0);
}
