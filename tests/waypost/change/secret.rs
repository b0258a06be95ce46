use super::operator::{Operator, assert_refused, fleet};
use crate::support::{Origin, eventually};

#[tokio::test]
async fn a_rotation_waits_for_a_node_that_is_down_and_then_the_old_secret_opens_nothing() {
    let origin = Origin::echo().await;
    let mut cdn = fleet(&origin);
    cdn.start(&["e1", "ns1", "ns2"]).await;
    let (ann, left) = (Operator::new(&cdn, "ann"), Operator::new(&cdn, "left"));
    let (old, old_token) = (ann.read("fleet.secret"), ann.run("token").await.ok());
    assert_refused(ann.run("rotate-secret").await, "--yes");
    let stopped = ann.run("rotate-secret --yes").await;
    assert!(stopped.code == Some(3) && stopped.stderr.contains("e2"), "{stopped:?}");

    cdn.start_all().await;
    ann.sees(4, "file").await;
    cdn.fetch("e2", "web", "/a").send().await;
    ann.run("rotate-secret --yes").await.ok();
    let new = ann.read("fleet.secret");
    assert_ne!(new, old);
    assert_refused(left.run("status").await, "secret");
    for (token, is_good) in [(old_token, false), (ann.run("token").await.ok(), true)] {
        let drain = cdn
            .admin("ns1", "/api/undrain")
            .method("POST")
            .header("authorization", &format!("Bearer {}", token.trim()));
        assert_eq!(drain.send().await.status != 401, is_good);
    }

    // As on a server whose file is read-only.
    cdn.kill("e1");
    cdn.write("fleet.secret", &old);
    cdn.start_all().await;
    ann.sees(4, "file").await;
    ann.run("purge http://web.cdn.test/a").await.ok();
    cdn.fetch("e2", "web", "/a").send().await;
    assert_eq!(origin.count("/a"), 2);
    let has_peer = async || cdn.metrics("e2").await.sum("waypost_kademlia_peers", &[]) == 1.0;
    eventually("the edges find each other again", has_peer).await;
    assert!(["ns1", "e2"].iter().all(|node| !cdn.log(node).contains(new.trim())));
}
