//! Another CDN, for a fixed share and for peaks.

use std::time::Duration;

use crate::support::dns::Question;
use crate::support::{Cdn, Origin, eventually, get};

const OTHER: &str = "overflow = [{ name = 'other', host = 'www.other.test', share = SHARE }]";

#[tokio::test]
async fn a_fixed_share_of_the_keys_goes_by_cname_and_by_redirect_and_all_once_no_edge_is_left() {
    let mut cdn = Cdn::new();
    cdn.region("eu", "").router("ns1", "").edge("e1", "eu", "probe = 'none'").service(
        "s",
        "http://127.0.0.1:9",
        &OTHER.replace("SHARE", "0.25"),
    );
    cdn.start(&["ns1"]).await;
    let count = async || {
        let mut counts = [0; 3];
        for n in 0..200 {
            let location =
                cdn.fetch("ns1", "s", &format!("/{n}?q")).send().await.header("location");
            counts[0] += usize::from(location == format!("http://www.other.test/{n}?q"));
            counts[1] += usize::from(
                cdn.ask("ns1", &Question::a(&format!("a{n}.s"))).await.shape() == "CNAME||",
            );
            counts[2] += usize::from(
                cdn.ask("ns1", &Question::a("s").subnet(&format!("11.0.{n}.0/24"))).await.shape()
                    == "CNAME||",
            );
        }
        counts
    };
    let counts = count().await;
    assert!(
        counts.iter().all(|count| (30..70).contains(count)) && count().await == counts,
        "{counts:?}"
    );
    cdn.command(&["drain", "e1"]).await.ok();
    assert_eq!(count().await, [200; 3]);
    let refused =
        cdn.replace("overflow =", "hostnames = ['cdn.test']\noverflow =").command(&["check"]).await;
    assert!(
        refused.code == Some(1) && refused.stderr.contains("cannot stand beside"),
        "{refused:?}"
    );
}

#[tokio::test]
#[ignore = "takes half a minute of steady traffic"]
async fn at_twice_the_capacity_the_other_cdn_gets_the_excess_and_then_nothing() {
    let (origin, mut cdn) = (Origin::echo().await, Cdn::new());
    cdn.region("eu", "").router("ns1", "").edge("e1", "eu", "capacity = 50").edge(
        "e2",
        "eu",
        "capacity = 50",
    );
    cdn.tables("[routing]\nwarm_up = 0")
        .service("s", &origin.url(), &OTHER.replace("SHARE", "0"))
        .start_all()
        .await;
    // Half of the requests are for one file. Returns how many a second the edges got.
    let kept = async |rate: u32, seconds: u32| {
        let (mut ticks, mut requests) =
            (tokio::time::interval(Duration::from_secs(1) / rate), tokio::task::JoinSet::new());
        for n in 0..rate * seconds {
            ticks.tick().await;
            let url = format!(
                "http://{}/s/{}",
                cdn.address("ns1", Cdn::HTTP),
                if n % 2 == 0 { 0 } else { n }
            );
            requests.spawn(async move {
                let location = get(&url).send().await.header("location");
                !location.contains("other") && get(&location).send().await.status == 200
            });
        }
        requests.join_all().await.into_iter().filter(|&is_kept| is_kept).count() as u32 / seconds
    };
    kept(200, 10).await;
    let carried = kept(200, 10).await;
    println!("of 200 requests a second, the edges carried {carried}");
    assert!((85..=110).contains(&carried), "{carried}");
    eventually("all comes back", async || kept(50, 1).await == 50).await;
}
