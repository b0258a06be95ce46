//! Real clients, through the redirect and an edge.

use std::path::Path;
use std::process::Command;

use bytes::Bytes;

use super::rig::{FOR_AN_HOUR, MIB, Rig, file};
use crate::support::{Cdn, Origin, noise, run};

/// A router and an edge in front of the files in `folder`, and the URL of their redirect.
async fn serve(folder: &Path) -> (Rig, Origin, String) {
    let folder = folder.to_owned();
    let origin = Origin::start(move |request| {
        let body = Bytes::from(std::fs::read(folder.join(&request.uri().path()[1..])).unwrap());
        std::future::ready(file(&request, &[FOR_AN_HOUR, ("etag", "\"a\"")], &body))
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.router("ns1", "").start_all().await;
    let url = format!("http://{}/site", rig.0.address("ns1", Cdn::HTTP));
    (rig, origin, url)
}

/// Runs a program in `folder`, and returns what it prints.
async fn tool(folder: &Path, line: &str) -> String {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    run(command.args(words).current_dir(folder).env("no_proxy", "*").env_remove("http_proxy"))
        .await
        .ok()
}

const FFMPEG: &str = "ffmpeg -nostdin -v error -xerror";
const NOISY_FILM: &str =
    "-f lavfi -i testsrc=d=20:s=320x240:r=25,noise=alls=60:allf=t -c:v mpeg4 -q:v 1 -g 25";

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn ffmpeg_plays_an_hls_stream() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let film = NOISY_FILM.replace("mpeg4", "mpeg2video");
    tool(folder, &format!("{FFMPEG} {film} -f hls -hls_time 2 -hls_list_size 0 film.m3u8")).await;
    let (_rig, origin, url) = serve(folder).await;
    let play =
        async |base: &str| tool(folder, &format!("{FFMPEG} -i {base}/film.m3u8 -f md5 -")).await;
    let expected = play(".").await;
    assert_eq!(play(&url).await, expected);
    let asked = origin.asked().len();
    assert_eq!(play(&url).await, expected);
    assert_eq!(origin.asked().len(), asked);
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn ffmpeg_seeks_in_an_mp4() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    tool(folder, &format!("{FFMPEG} {NOISY_FILM} film.mp4")).await;
    let (_rig, origin, url) = serve(folder).await;
    let seek = async |base: &str| {
        tool(folder, &format!("{FFMPEG} -ss 15 -i {base}/film.mp4 -t 1 -f md5 -")).await
    };
    assert_eq!(seek(&url).await, seek(".").await);
    assert!(origin.asked().iter().any(|head| head.headers.contains_key("range")));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_resumes_a_download() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, body) = (folder.path(), noise(1, 9 * MIB));
    std::fs::write(folder.join("disk.iso"), &body).unwrap();
    std::fs::write(folder.join("part"), &body[..5 * MIB + 123]).unwrap();
    let (rig, _origin, url) = serve(folder).await;
    tool(folder, &format!("curl -fsSL -C - -o part {url}/disk.iso")).await;
    assert!(std::fs::read(folder.join("part")).unwrap() == body);
    assert_eq!(rig.metric("waypost_upstream_bytes_total", &[]).await as usize, 4 * MIB);
}
