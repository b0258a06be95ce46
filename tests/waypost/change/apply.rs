use super::operator::{Operator, assert_refused, fleet, serves};
use crate::support::{Origin, eventually, reply};

#[tokio::test]
async fn a_config_goes_out_in_order_with_its_files_and_can_be_taken_back() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start_all().await;
    let ann = Operator::new(&cdn, "ann");
    ann.add_service("shop", &origin, "");
    ann.edit(|text| format!("\u{feff}zone_file = 'zone'\n{text}").replace('\n', "\r\n"));
    ann.write("zone", "$TTL 60\n@ SOA ns1 admin 1 1h 1h 1h 1\n@ NS ns1\n$INCLUDE more\n");
    assert_refused(ann.apply().await, "more");
    ann.write("more", "mail A 192.0.2.25\n");
    assert_refused(ann.run("apply").await, "--yes");
    let plan = ann.run("apply --dry-run").await.ok();
    assert!(plan.contains("+name = 'shop'") && plan.contains("\n0.0% of keys move"), "{plan}");
    assert!(!serves(&cdn, "e1", "shop").await);

    let told = ann.apply().await.ok();
    let order: Vec<_> =
        told.lines().filter_map(|line| line.strip_prefix("Trying it on ")).collect();
    assert_eq!(order, ["e1.", "e2.", "ns1.", "ns2."]);
    ann.sees(4, "#1").await;
    assert!(serves(&cdn, "e2", "shop").await);
    let question = crate::support::dns::Question::a("mail");
    assert!(cdn.ask("ns2", &question).await.bytes.windows(4).any(|it| it == [192, 0, 2, 25]));
    assert!(ann.apply().await.ok().contains("runs this already"));

    ann.run("rollback --yes").await.ok();
    ann.sees(4, "#2").await;
    assert!(!serves(&cdn, "e2", "shop").await && serves(&cdn, "e2", "web").await);
}

#[tokio::test]
async fn a_node_that_was_away_catches_up_and_then_starts_with_no_router() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start(&["e1", "ns1"]).await;
    let ann = Operator::new(&cdn, "ann");
    ann.add_service("shop", &origin, "");
    let applied = ann.apply().await;
    assert!(
        applied.code == Some(3) && applied.stdout.contains("e2 was not reached"),
        "{applied:?}"
    );
    cdn.start_all().await;
    ann.sees(4, "#1").await;

    for node in ["ns1", "ns2", "e2"] {
        cdn.kill(node);
    }
    cdn.start(&["e2"]).await;
    assert!(serves(&cdn, "e2", "shop").await);
}

#[tokio::test]
async fn it_goes_back_when_the_first_edge_refuses_or_begins_to_fail() {
    let (origin, broken) =
        (Origin::echo().await, Origin::start(async |_| reply(500, &[], "")).await);
    let mut cdn = fleet(&origin);
    cdn.start_all().await;
    let ann = Operator::new(&cdn, "ann");
    let closed = format!("http://{}:9", cdn.network.host(200));
    ann.edit(|text| text.replace(&origin.url(), &closed));
    assert_refused(ann.apply().await, "e1 refuses it");

    ann.edit(|text| text.replace(&closed, &broken.url()));
    let clients = async {
        for number in 0.. {
            cdn.fetch("e1", "web", &format!("/{number}")).header("authorization", "a").send().await;
        }
    };
    tokio::select! {
        applied = ann.run("apply --yes") => assert_refused(applied, "e1 fails"),
        () = clients => {}
    }
    ann.sees(4, "file").await;
    assert!(serves(&cdn, "e1", "web").await && !cdn.log("e2").contains("trying config"));
}

#[tokio::test]
async fn of_two_changes_from_one_base_one_is_refused_and_can_be_made_again() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start_all().await;
    let (ann, bob) = (Operator::new(&cdn, "ann"), Operator::new(&cdn, "bob"));
    ann.add_service("ann", &origin, "");
    bob.add_service("bob", &origin, "");
    let (first, second) = tokio::join!(ann.apply(), bob.apply());
    assert_eq!(first.code.unwrap() + second.code.unwrap(), 1, "{first:?} {second:?}");
    let (loser, name) = if first.code == Some(1) { (&ann, "ann") } else { (&bob, "bob") };
    assert_refused(loser.apply().await, "waypost pull");

    loser.run("pull --yes").await.ok();
    loser.add_service(name, &origin, "");
    loser.apply().await.ok();
    assert!(serves(&cdn, "e1", "ann").await && serves(&cdn, "e1", "bob").await);
}

#[tokio::test]
async fn changes_at_two_routers_that_did_not_see_each_other_are_reported_as_a_clash() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.router("ns3", "");
    let operators = [Operator::new(&cdn, "ann"), Operator::new(&cdn, "bob")];
    for (operator, (router, service)) in operators.iter().zip([("ns1", "ann"), ("ns2", "bob")]) {
        cdn.start(&[router]).await;
        operator.add_service(service, &origin, "");
        assert_eq!(operator.apply().await.code, Some(3));
        cdn.kill(router);
    }
    let status = async |router: &str| operators[0].run(&format!("status --router {router}")).await;
    let reports = async |router: &str, nodes: usize| {
        let is_reported = async || {
            let status = status(router).await;
            status.code == Some(3)
                && status.stdout.contains("at the same time")
                && !status.stdout.contains("drifted")
                && status.stdout.matches(" #1 ").count() == nodes
        };
        eventually(&format!("all run one of them, and {router} names the other"), is_reported)
            .await;
    };
    cdn.start(&["ns1", "ns2", "e1", "e2"]).await;
    reports("ns1", 4).await;
    reports("ns2", 4).await;

    // This one never sees a router that runs the config that lost.
    cdn.start(&["ns3"]).await;
    reports("ns3", 5).await;
    let lost = if serves(&cdn, "e1", "ann").await { "bob" } else { "ann" };
    let advice = status("ns3").await.stdout;
    let rollback = advice.split('`').find_map(|it| it.strip_prefix("waypost rollback ")).unwrap();
    operators[0].run(&format!("rollback {rollback} --yes")).await.ok();
    for router in ["ns1", "ns2", "ns3"] {
        let is_content = async || status(router).await.code == Some(0);
        eventually(&format!("{router} is content"), is_content).await;
    }
    assert!(serves(&cdn, "e1", lost).await);
}

#[tokio::test]
async fn a_file_that_changes_after_a_bundle_wins_and_shows_as_drift() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start_all().await;
    let ann = Operator::new(&cdn, "ann");
    ann.add_service("shop", &origin, "");
    ann.apply().await.ok();
    assert!(cdn.reload("e1").await && serves(&cdn, "e1", "shop").await);

    cdn.service("byhand", &origin.url(), "");
    assert!(cdn.reload("e1").await && serves(&cdn, "e1", "byhand").await);
    let has_drifted = async || {
        let status = ann.run("status").await;
        status.code == Some(3) && status.stdout.contains("e1 has drifted")
    };
    eventually("status names e1", has_drifted).await;
    ann.apply().await.ok();
    ann.sees(4, "#2").await;
}

#[tokio::test]
async fn a_damaged_bundle_and_a_wrong_secret_change_nothing() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start(&["ns1", "e1"]).await;
    let (ann, stranger) = (Operator::new(&cdn, "ann"), Operator::new(&cdn, "stranger"));
    stranger.write("fleet.secret", "x".repeat(32));
    stranger.add_service("stranger", &origin, "");
    assert_refused(stranger.apply().await, "secret");

    ann.add_service("shop", &origin, "");
    ann.apply().await;
    for bundle in std::fs::read_dir(cdn.path("state/ns1/configs/bundles")).unwrap().flatten() {
        let text = std::fs::read_to_string(bundle.path()).unwrap();
        std::fs::write(bundle.path(), text.replace("shop", "evil")).unwrap();
    }
    cdn.start(&["e2"]).await;
    eventually("e2 refuses it", async || cdn.log("e2").contains("changed or damaged")).await;
    assert!(serves(&cdn, "e2", "web").await && !serves(&cdn, "e2", "evil").await);
}

#[tokio::test]
async fn an_edge_without_the_zone_file_passes_the_check_that_its_reload_runs() {
    let mut cdn = fleet(&Origin::echo().await);
    cdn.top("zone_file = 'elsewhere'");
    cdn.command(&["check", "--name", "e1"]).await.ok();
    assert_refused(cdn.command(&["check", "--name", "ns1"]).await, "elsewhere");
}
