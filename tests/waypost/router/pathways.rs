//! Content Steering.

use std::process::Command;

use crate::support::{Browser, Cdn, Origin, ZONE, eventually, reply, run};

const EDGES: [&str; 4] = ["e1", "e2", "e3", "e4"];
const PLAYER: &str = "<video muted></video><script src=/hls.js></script><script>
    const video = document.querySelector('video'), hls = new Hls({ maxBufferLength: 8, maxMaxBufferLength: 8, maxBufferSize: 0 });
    let stalls = 0, host;
    video.onwaiting = () => stalls += video.currentTime > 1;
    hls.on(Hls.Events.FRAG_LOADED, (_, data) => host = new URL(data.frag.url).hostname.split('.')[0]);
    hls.loadSource(location.hash.slice(1)); hls.attachMedia(video); video.play();
    </script>";

/// Serves the config's folder.
async fn fleet() -> (Cdn, Origin) {
    let mut cdn = Cdn::new();
    let folder = cdn.path("");
    let origin = Origin::start(move |request| {
        let (file, is_page) = (
            std::fs::read(folder.join(&request.uri().path()[1..])),
            request.uri().path().ends_with("html"),
        );
        let fields = [
            ("cache-control", "max-age=600"),
            ("access-control-allow-origin", "*"),
            ("content-type", if is_page { "text/html" } else { "text/javascript" }),
        ];
        std::future::ready(
            file.map_or_else(|_| reply(404, &[], ""), |bytes| reply(200, &fields, bytes)),
        )
    })
    .await;
    EDGES.iter().for_each(|edge| _ = cdn.edge(edge, "eu", ""));
    cdn.tables("[routing]\nttl = 2")
        .region("eu", "")
        .router("ns1", "")
        .service("v", &origin.url(), "content_steering = true")
        .start_all()
        .await;
    (cdn, origin)
}

#[tokio::test]
async fn a_player_stays_while_its_edge_is_well_and_is_then_given_others() {
    let (mut cdn, _origin) = fleet().await;
    cdn.write("a.m3u8", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv.m3u8\n");
    let playlist = cdn.fetch("e1", "v", "/a.m3u8").send().await.text();
    let (_, server) = playlist
        .split('"')
        .nth(1)
        .unwrap()
        .split_once(&format!("go.v.{ZONE}:{}", Cdn::HTTP))
        .unwrap();
    let listed: Vec<_> = server.rsplit('=').next().unwrap().split(',').collect();
    assert!(
        listed.len() == 3
            && listed[1..]
                .iter()
                .all(|edge| playlist
                    .contains(&format!("http://{edge}.v.{ZONE}:{}/v.m3u8", Cdn::HTTP)))
    );
    let steer = async |cdn: &Cdn| {
        cdn.fetch("ns1", "v", &format!("{server}&_HLS_pathway=%22{}%22", listed[1]))
            .send()
            .await
            .json()
    };
    eventually("it stays", async || steer(&cdn).await["PATHWAY-PRIORITY"][0] == listed[1]).await;
    cdn.kill(listed[1]);
    eventually("the dead one is last", async || {
        steer(&cdn).await["PATHWAY-PRIORITY"][2] == listed[1]
    })
    .await;
    [0, 2].into_iter().for_each(|nth| cdn.kill(listed[nth]));
    let spare = EDGES.into_iter().find(|edge| !listed.contains(edge)).unwrap();
    eventually("the fourth is first", async || steer(&cdn).await["PATHWAY-PRIORITY"][0] == spare)
        .await;
    assert_eq!(
        steer(&cdn).await["PATHWAY-CLONES"][0]["URI-REPLACEMENT"]["HOST"],
        format!("{spare}.v.{ZONE}")
    );
}

#[tokio::test]
#[ignore = "needs ffmpeg, chromium, and hls.js's file in HLS_JS"]
async fn hls_js_plays_on_when_its_edge_is_drained_and_when_the_next_is_killed() {
    let (mut cdn, origin) = fleet().await;
    cdn.write("hls.js", std::fs::read(std::env::var_os("HLS_JS").expect("HLS_JS")).unwrap());
    cdn.write("player.html", PLAYER);
    let encode = "-nostdin -v error -f lavfi -i testsrc=s=160x120:r=10:d=120 -c:v libx264 -pix_fmt yuv420p -preset ultrafast -b:v 100k -g 10 -hls_time 1 -hls_playlist_type vod -master_pl_name a.m3u8 v.m3u8";
    run(Command::new("ffmpeg").args(encode.split(' ')).current_dir(cdn.path(""))).await.ok();
    let hosts: Vec<_> = EDGES
        .map(|edge| (edge, edge))
        .into_iter()
        .chain([("go", "ns1")])
        .map(|(label, node)| (format!("{label}.v.{ZONE}"), cdn.ip(node).into()))
        .collect();
    let mut browser = Browser::start(&hosts, &[]).await;
    browser
        .load(&format!("{}/player.html#http://e1.v.{ZONE}:{}/a.m3u8", origin.url(), Cdn::HTTP))
        .await;
    eventually("it plays", async || browser.eval("video.currentTime > 2 && host").await == "e1")
        .await;
    cdn.command(&["drain", "e1"]).await.ok();
    eventually("it has moved", async || browser.eval("host").await != "e1").await;
    let (edge, time) = (browser.eval("host").await, browser.eval("video.currentTime").await);
    cdn.kill(edge.as_str().unwrap());
    eventually("it has played past its buffer", async || {
        browser.eval(&format!("video.currentTime > {time} + 14")).await == true
    })
    .await;
    assert_eq!(browser.eval("stalls").await, 0);
}
