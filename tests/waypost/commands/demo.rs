use std::io::Write;
use std::net::{TcpListener, UdpSocket};
use std::process::{Command, Stdio};

use tokio::sync::{Mutex, MutexGuard};

use crate::support::{
    Metrics, Origin, Process, Reply, Signal, eventually, get, noise, reply, run, waypost,
};

/// The demo's addresses are fixed, so its tests take turns.
static TURN: Mutex<()> = Mutex::const_new(());
const PORTS: [&str; 6] = ["--dns-port", "14530", "--http-port", "14808", "--admin-port", "14918"];
const REDIRECT: &str = "http://127.0.0.1:14808/demo";
const ADMIN: &str = "http://127.0.0.1:14918";

struct Demo {
    process: Process,
    keyboard: std::io::PipeWriter,
    folder: tempfile::TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Demo {
    async fn start(arguments: &[&str]) -> Self {
        let _turn = TURN.lock().await;
        let (folder, (input, keyboard)) = (tempfile::tempdir().unwrap(), std::io::pipe().unwrap());
        let mut command = waypost();
        command
            .arg("demo")
            .args(PORTS)
            .args(arguments)
            .env("TMPDIR", folder.path())
            .stdin(Stdio::from(input));
        let mut process = Process::spawn(&mut command, &folder.path().join("log"));
        let is_up = async || {
            assert!(process.is_running());
            process.log().contains("Ctrl-C")
        };
        eventually("the demo is up", is_up).await;
        Self { process, keyboard, folder, _turn }
    }
}

async fn follow(path: &str, client: &str) -> Reply {
    let redirect = get(&format!("{REDIRECT}{path}")).header("x-forwarded-for", client).send().await;
    get(&redirect.header("location")).send().await
}

async fn status() -> serde_json::Value {
    get(&format!("{ADMIN}/api/status")).send().await.json()
}

#[tokio::test]
async fn the_demo_shows_a_hit_and_a_peer_fill_and_leaves_nothing_behind() {
    let mut demo = Demo::start(&[]).await;
    assert_eq!(follow("/hello.txt", "10.1.0.1").await.text(), "Hello from Waypost.\n");
    assert!(follow("/hello.txt", "10.1.0.1").await.header("cache-status").contains("; hit"));
    let mut page = 0;
    let fills_from_a_peer = async || {
        page += 1;
        follow(&format!("/page/{page}"), "10.1.0.1").await;
        follow(&format!("/page/{page}"), "10.2.0.1")
            .await
            .header("cache-status")
            .contains("detail=peer")
    };
    eventually("us fills from eu", fills_from_a_peer).await;

    let second = run(waypost().arg("demo").args(PORTS)).await;
    assert!(
        second.code == Some(1) && second.stderr.contains("choose another port with --"),
        "{second:?}"
    );

    demo.process.signal(Signal::SIGINT);
    assert!(demo.process.exit().await.success());
    assert_eq!(demo.folder.path().read_dir().unwrap().count(), 1, "only the log is left");
    assert!(
        TcpListener::bind("127.0.0.11:14808").is_ok() && UdpSocket::bind("127.0.0.1:14530").is_ok()
    );
}

#[tokio::test]
async fn the_demo_starts_a_crowd_and_stops_an_edge() {
    let mut demo = Demo::start(&[]).await;
    writeln!(demo.keyboard, "crowd").unwrap();
    let has_spread = async || {
        let hottest = &status().await["hot_keys"][0];
        hottest["key"] == "demo/launch.bin" && hottest["edges"][1].is_object()
    };
    eventually("the hot key spreads", has_spread).await;
    writeln!(demo.keyboard, "crowd\nstop eu1").unwrap();
    eventually("eu1 is down", async || status().await["edges"][0]["state"] == "down").await;
    writeln!(demo.keyboard, "start eu1").unwrap();
    eventually("eu1 is up", async || status().await["edges"][0]["state"] == "up").await;
}

#[tokio::test]
async fn the_demo_fronts_another_origin() {
    let origin =
        Origin::start(async |_| reply(200, &[("cache-control", "max-age=60")], noise(1, 3 << 20)))
            .await;
    let _demo = Demo::start(&["--origin", &origin.url()]).await;
    assert!(follow("/file", "10.1.0.1").await.body == noise(1, 3 << 20));
}

#[tokio::test]
#[ignore = "needs dig, curl and promtool"]
async fn the_lines_that_the_demo_prints_work_and_its_metrics_are_clean() {
    let demo = Demo::start(&[]).await;
    let shell = async |line: &str| {
        run(Command::new("sh").args(["-c", line]).env("no_proxy", "*")).await.ok()
    };
    let mut answers = Vec::new();
    for line in demo.process.log().lines().filter(|line| {
        line.starts_with("  dig") || line.starts_with("  curl") || line.contains(" explain ")
    }) {
        answers.push(shell(line).await);
    }
    assert!(answers[0].contains("127.0.0.11") && answers[1].contains("127.0.0.21"), "{answers:?}");
    assert!(answers[2].ends_with("Hello from Waypost.\n"));
    let metrics = Metrics(get(&format!("{ADMIN}/metrics")).send().await.text());
    assert_eq!(
        ["dns", "http"].map(|via| metrics.sum("waypost_decisions_total", &[("via", via)])),
        [2.0, 2.0]
    );
    for host in [1, 11, 12, 21, 22] {
        shell(&format!("curl -sSf http://127.0.0.{host}:14918/metrics | promtool check metrics"))
            .await;
    }
}
