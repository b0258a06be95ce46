//! Varnish, ffmpeg and Chromium, on the other end.

use std::process::Command;
use std::time::Duration;

use super::*;
use crate::cache::rig::Rig;
use crate::support::{Browser, Cdn, Fetch, Process, eventually, run};

const FAR: Duration = Duration::from_millis(100);

#[tokio::test]
#[ignore = "needs varnishd"]
async fn pages_have_the_same_bytes_as_from_varnish() {
    let files = [
        (
            "/a/1",
            "<html>\r\n<esi:include src=\"/f?a=1&amp;b=2\" />\n<esi:include src='g'/> é <esi:include src=\"/me\"/>",
        ),
        (
            "/a/2",
            "<p><esi:remove><a href=/x><esi:include src=\"/f\"/></a></esi:remove><esi:comment text=\"no\"/>$(HTTP_HOST)</p>",
        ),
        (
            "/a/3",
            "<p><!--esi <b>a-b</b><esi:include src=\"/a/1\"/>\n--> <!-- <esi:include src=\"/f\"/> --> --> <![CDATA[<esi:include src=\"/f\"/>]]> <esix>",
        ),
    ];
    let origin = site(&files).await;
    let rig = Rig::start(&origin.url(), "esi = true").await;
    let rules = "sub vcl_backend_response { if (beresp.http.Surrogate-Control) { set beresp.do_esi = true; } }";
    let vcl = rig.0.write(
        "esi.vcl",
        format!("vcl 4.1; backend b {{ .host = \"{}\"; }} {rules}", origin.address),
    );
    let (address, mut command) =
        ((rig.0.network.host(100), Cdn::HTTP).into(), Command::new("varnishd"));
    command
        .args(["-F", "-j", "none", "-T", "none", "-a", &format!("{address}"), "-f"])
        .arg(vcl)
        .arg("-n")
        .arg(rig.0.path("varnish"));
    let _varnish = Process::spawn(&mut command, &rig.0.path("varnish.log"));
    eventually("Varnish answers", async || Fetch::new(address, "/").try_send().await.is_ok()).await;
    for (path, _) in files {
        let [ours, theirs] = [rig.get(path), Fetch::new(address, path)]
            .map(|it| it.header("cookie", "u=ann").send());
        assert_eq!(ours.await.text(), theirs.await.text());
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn ffmpeg_plays_cold_streams_from_prefetched_segments() {
    for (manifest, muxer) in
        [("a.m3u8", "-hls_time 2 -hls_playlist_type vod"), ("a.mpd", "-seg_duration 2")]
    {
        let folder = tempfile::tempdir().unwrap();
        let ffmpeg = async |arguments: String| {
            run(Command::new("ffmpeg")
                .args(format!("-nostdin -v error {arguments}").split(' '))
                .env_remove("http_proxy")
                .current_dir(&folder))
            .await
            .ok()
        };
        ffmpeg(format!("-f lavfi -i testsrc=s=320x240:r=10:d=120 -c:v libx264 -preset ultrafast -g 20 {muxer} {manifest}")).await;
        let root = folder.path().to_owned();
        let origin = Origin::start(move |request| {
            let file = std::fs::read(root.join(&request.uri().path()[1..]));
            async move {
                tokio::time::sleep(FAR).await;
                file.map_or_else(|_| reply(404, &[], ""), |bytes| reply(200, &[HOUR], bytes))
            }
        })
        .await;
        let rig = Rig::start(&origin.url(), "prefetch = ['media']").await;
        // It stops halfway, so that something can be wasted.
        let play = async |speed, input: &str| {
            ffmpeg(format!("-readrate {speed} -i {input} -t 80 -f framemd5 -")).await
        };
        assert!(
            play(10, &format!("http://{}/site/{manifest}", rig.0.address("e1", Cdn::HTTP))).await
                == play(0, manifest).await
        );
        rig.fills_end().await;
        let (hits, all) = (
            rig.metric("waypost_cache_requests_total", &[("result", "memory")]).await,
            rig.metric("waypost_cache_requests_total", &[]).await - 1.0,
        );
        let count =
            async |result| rig.metric("waypost_prefetches_total", &[("result", result)]).await;
        let (used, in_vain) = (
            count("used").await,
            count("fetched").await + count("failed").await - count("used").await,
        );
        println!(
            "{manifest}: of {all} segments {hits} were hits and {used} prefetched; {in_vain} were fetched in vain"
        );
        assert!(used >= 0.9 * all && in_vain <= 3.0);
    }
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn chromium_finds_a_cold_pages_objects_already_asked_for() {
    let origin = Origin::start(async |request| {
        tokio::time::sleep(FAR).await;
        match request.uri().path().ends_with('/') {
            true => reply(
                200,
                &[HOUR, HTML],
                (0..30).map(|n| format!("<img src={n}.svg>")).collect::<String>(),
            ),
            false => reply(
                200,
                &[HOUR, ("content-type", "image/svg+xml")],
                "<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9'/>",
            ),
        }
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "prefetch = ['page']", "");
    rig.0.service("plain", &origin.url(), "").start_all().await;
    let mut browser = Browser::start(&[], &[]).await;
    for service in ["plain", "site"] {
        let mut times = Vec::new();
        for page in 0..5 {
            browser
                .load(&format!(
                    "http://{}/{service}/{service}{page}/",
                    rig.0.address("e1", Cdn::HTTP)
                ))
                .await;
            assert_eq!(
                browser
                    .eval("[...document.images].filter(it => it.naturalWidth == 9).length")
                    .await,
                30
            );
            times.push(
                browser
                    .eval("performance.getEntriesByType('navigation')[0].loadEventStart")
                    .await
                    .as_f64()
                    .unwrap() as u32,
            );
        }
        println!("{service}: loaded in {times:?} ms");
    }
    assert!(rig.metric("waypost_prefetches_total", &[("result", "used")]).await >= 5.0 * 24.0);
    assert_eq!(origin.asked().iter().filter(|it| it.uri.path().ends_with(".svg")).count(), 300);
}
