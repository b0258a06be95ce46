//! ffmpeg plays a live stream that another ffmpeg writes, and nginx serves.

use std::fs;

use super::fleet::Fleet;
use super::server::Server;
use crate::support::{Process, Signal, eventually, run};

const KEYS: &str = r#"ttl_overrides = [
    { path = "*.m3u8", ttl = "1s" },
    { path = "*.ts", ttl = "1h" },
]"#;

const FFMPEG: &str = "ffmpeg -nostdin -v error";
/// Segments of 2 s, without end. None leaves the playlist, so a slow machine loses no frames.
const BROADCAST: &str = "-re -f lavfi -i testsrc=s=160x120:r=10 -c:v mpeg2video -g 10 \
    -f hls -hls_time 2 -hls_list_size 0 -hls_flags temp_file www/live.m3u8";
const WAYS: [&str; 3] = ["go", "e1", "e2"];

fn segments(fleet: &Fleet) -> usize {
    let playlist = fs::read_to_string(fleet.cdn.path("www/live.m3u8"));
    playlist.unwrap_or_default().matches("#EXTINF").count()
}

fn segment(number: usize) -> String {
    format!("/live{number}.ts")
}

async fn all_players_reach(fleet: &Fleet, number: usize) {
    for way in WAYS {
        fleet.logged(1, |line| line.is_from(way) && line.target == segment(number)).await;
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg, nginx and a mount namespace"]
async fn players_follow_a_live_stream_to_its_end_and_share_each_segment() {
    let mut fleet = Fleet::describe("live");
    let nginx = Server::nginx(&fleet.cdn).await;
    fleet.start(&nginx.url(), KEYS).await;
    let ffmpeg = |name: &str, arguments: &str| {
        let log = fleet.cdn.path(&format!("ffmpeg-{name}.log"));
        Process::spawn(&mut fleet.program(&format!("{FFMPEG} {arguments}")), &log)
    };

    let mut encoder = ffmpeg("encoder", BROADCAST);
    eventually("the stream has begun", async || segments(&fleet) > 0).await;
    let players = WAYS.map(|way| {
        let input = format!("-live_start_index 0 -i {}/live.m3u8", fleet.url_of(way));
        ffmpeg(way, &format!("-xerror -user_agent {way} {input} -f framemd5 {way}.frames"))
    });
    all_players_reach(&fleet, 0).await;
    // No playlist has named this one yet.
    all_players_reach(&fleet, segments(&fleet) + 2).await;
    encoder.signal(Signal::SIGINT);
    encoder.exit().await;

    let mut from_disk = fleet.program(&format!("{FFMPEG} -i www/live.m3u8 -f framemd5 -"));
    let frames = run(&mut from_disk).await.ok();
    assert!(frames.lines().count() > 80, "{frames}");
    for (way, mut player) in WAYS.into_iter().zip(players) {
        assert!(player.exit().await.success(), "the player at {way} failed");
        let played = fs::read_to_string(fleet.cdn.path(&format!("{way}.frames"))).unwrap();
        assert_eq!(played, frames, "at {way}");
    }
    for path in (0..segments(&fleet)).map(segment) {
        assert_eq!(nginx.times_sent(&path).await, 1, "{path}");
    }
}
