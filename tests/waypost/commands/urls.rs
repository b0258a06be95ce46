use crate::support::{Cdn, Origin, get};

#[tokio::test]
async fn a_url_keeps_its_shard_in_every_release_whichever_name_it_came_by() {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").service(
        "static",
        "http://127.0.0.1:9",
        "hostnames = [\"www.example.com\"]",
    );
    let list = "\u{feff}https://static.cdn.test/a.png\r\n\r\nhttps://WWW.example.com/a.png#top\r\nhttp://127.0.0.1:81/static/a.png\r\n";
    let list = cdn.write("urls.txt", list);
    // The first four bytes of the SHA-1 of `static/a.png`, modulo 4096.
    assert_eq!(
        cdn.command(&["shard", "--file", list.to_str().unwrap()]).await.ok(),
        "https://a2572.static.cdn.test/a.png\nhttps://a2572.static.cdn.test/a.png#top\nhttp://a2572.static.cdn.test:81/a.png\n"
    );
    assert!(
        cdn.command(&["shard", "https://example.org/a"])
            .await
            .stderr
            .contains("belongs to no service")
    );

    cdn.start_all().await;
    let by_api =
        cdn.admin("ns1", "/api/shard?url=https://static.cdn.test/a.png").send().await.json();
    assert_eq!(by_api["url"], "https://a2572.static.cdn.test/a.png");
}

async fn signed_cdn(origin: &Origin) -> Cdn {
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").region("eu", "").edge("e1", "eu", "");
    cdn.service("web", &origin.url(), "signing_keys = [\"old.key\"]");
    cdn.write("old.key", "o".repeat(32));
    cdn.write("new.key", "n".repeat(32));
    cdn.start_all().await;
    cdn
}

async fn sign(cdn: &Cdn, path: &str, options: &[&str]) -> String {
    let url = format!("http://{}/web{path}", cdn.address("ns1", Cdn::HTTP));
    cdn.command(&[&["sign", &url], options].concat()).await.ok().trim().into()
}

/// What the router and the edge each answer.
async fn statuses(cdn: &Cdn, url: &str) -> [u16; 2] {
    let at_edge = url.replace(&format!("{}:", cdn.ip("ns1")), &format!("{}:", cdn.ip("e1")));
    [get(url).send().await.status, get(&at_edge).send().await.status]
}

#[tokio::test]
async fn router_and_edge_both_check_a_token_that_the_origin_never_sees() {
    let origin = Origin::echo().await;
    let cdn = signed_cdn(&origin).await;
    let url = sign(&cdn, "/a?v=1", &[]).await;
    assert_eq!(statuses(&cdn, &url).await, [302, 200]);
    assert_eq!(statuses(&cdn, &sign(&cdn, "/a?v=1", &["--expires", "2h"]).await).await, [302, 200]);
    let asked: Vec<_> = origin.asked().iter().map(|head| head.uri.to_string()).collect();
    assert_eq!(asked, ["/a?v=1"]);

    let expired = sign(&cdn, "/a?v=1", &["--expires", "0s"]).await;
    for refused in [url.split('&').next().unwrap(), &url.replace("v=1", "v=2"), &expired] {
        assert_eq!(statuses(&cdn, refused).await, [403, 403], "{refused}");
    }
}

#[tokio::test]
async fn one_token_covers_a_videos_segments_and_outlives_a_rotation() {
    let origin = Origin::echo().await;
    let mut cdn = signed_cdn(&origin).await;
    let url = sign(&cdn, "/film/index.m3u8", &["--prefix", "/film/"]).await;
    assert_eq!(statuses(&cdn, &url.replace("index.m3u8", "hd/1.ts")).await, [302, 200]);
    assert_eq!(statuses(&cdn, &url.replace("index.m3u8", "../other/1.ts")).await, [403, 403]);

    cdn.replace("[\"old.key\"]", "[\"new.key\", \"old.key\"]").reload_all().await;
    let newer = sign(&cdn, "/a", &[]).await;
    assert_eq!([statuses(&cdn, &url).await, statuses(&cdn, &newer).await], [[302, 200]; 2]);
    cdn.replace(", \"old.key\"", "").reload_all().await;
    assert_eq!(
        [statuses(&cdn, &url).await, statuses(&cdn, &newer).await],
        [[403, 403], [302, 200]]
    );
}
