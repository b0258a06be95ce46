//! Slow clients, hung origins and restarts.

use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::read_to;
use crate::cache::rig::{FOR_AN_HOUR, MIB, Rig, file, source};
use crate::support::{Cdn, Origin, eventually, noise};

async fn serving(size: usize) -> Origin {
    let body = noise(1, size);
    Origin::start(move |request| {
        std::future::ready(file(&request, &[FOR_AN_HOUR, ("etag", "\"1\"")], &body))
    })
    .await
}

/// Starts a download from `offset` with a small receive buffer, and reads its head.
async fn download(rig: &Rig, offset: usize) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    let mut stream = socket.connect(rig.0.address("e1", Cdn::HTTP)).await.unwrap();
    let request = format!(
        "GET / HTTP/1.1\r\nhost: site.cdn.test\r\nrange: bytes={offset}-\r\nconnection: close\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    read_to(&mut stream, "\r\n\r\n").await;
    stream
}

#[tokio::test]
async fn a_slow_steady_reader_outlasts_the_idle_timeout() {
    let origin = serving(16 * MIB).await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.tables("[limits]\nidle_timeout = '2s'").start_all().await;
    rig.get("/").send().await;
    let (mut stream, mut body) = (download(&rig, 0).await, vec![0; 900_000]);
    for piece in body.chunks_mut(10_000) {
        stream.read_exact(piece).await.unwrap();
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    stream.read_to_end(&mut body).await.unwrap();
    assert!(body == noise(1, 16 * MIB));
}

#[tokio::test]
async fn paused_downloads_hold_no_slices_and_go_on_with_the_right_bytes() {
    const CLIENTS: usize = 150;
    let origin = serving(160 * MIB).await;
    let rig =
        Rig::with_edge(&origin.url(), "", "cache = { memory = '8MiB', disk = '512MiB' }").await;
    rig.get("/").send().await;
    let resident = async || rig.metric("waypost_process_resident_memory_bytes", &[]).await;
    let (before, mut paused) = (resident().await, Vec::new());
    for n in 0..CLIENTS {
        paused.push(download(&rig, n * MIB).await);
    }
    let allowed = before + (CLIENTS * (256 << 10)) as f64;
    eventually("each takes under 256 KiB", async || resident().await < allowed).await;
    let mut rest = Vec::new();
    paused[CLIENTS - 1].read_to_end(&mut rest).await.unwrap();
    assert!(rest == noise(1, 160 * MIB)[(CLIENTS - 1) * MIB..]);
}

#[tokio::test]
async fn the_clients_of_a_hung_origin_leave_connections_for_other_services() {
    let (origin, hung) = (Origin::echo().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut rig = Rig::describe(&format!("http://{}", hung.local_addr().unwrap()), "", "");
    rig.0
        .service("well", &origin.url(), "")
        .tables("[limits]\nconnections = 200")
        .start_all()
        .await;
    let _waiting = rig.crowd((0..110).map(|n| rig.get(&format!("/{n}")))).await;
    let refused = async || {
        let mut late = super::send(&rig, "GET /0 HTTP/1.1", "").await;
        let head =
            tokio::time::timeout(Duration::from_secs(1), read_to(&mut late, "origin\n")).await;
        head.is_ok_and(|head| head.starts_with("HTTP/1.1 503"))
    };
    eventually("more are refused", refused).await;
    rig.0.fetch("e1", "well", "/").send().await;
    assert_eq!(source(&rig.0.fetch("e1", "well", "/").send().await), "memory");
}

#[tokio::test]
async fn a_restart_does_not_repeat_a_sweep() {
    let origin = serving(100_000).await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.tables("[routing]\nttl = 0").router("ns", "").start(&["ns", "e1"]).await;
    let written = async |rig: &Rig| rig.metric("waypost_store_disk_written_bytes_total", &[]).await;
    rig.get("/").send().await;
    let token = format!("Bearer {}", rig.0.command(&["token"]).await.ok().trim());
    for call in 0..3 {
        let url = |n| format!("http://site.cdn.test/{call}/{n}/{}", "x".repeat(60_000));
        let post = rig.0.admin("ns", "/api/purge").method("POST").header("authorization", &token);
        let urls = json!({ "urls": (0..60).map(url).collect::<Vec<_>>() }).to_string();
        assert_eq!(
            post.header("content-type", "application/json").body(urls).send().await.status,
            200
        );
    }
    eventually("the sweep stamps the copy anew", async || written(&rig).await > 200_000.0).await;
    rig.0.stop("e1").await;
    rig.0.start(&["e1"]).await;
    assert_eq!(source(&rig.get("/").send().await), "disk");
    let files = |rig: &Rig| -> u64 {
        let files = std::fs::read_dir(rig.0.path("state/e1/cache")).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
    };
    let (early, size) = (written(&rig).await, files(&rig));
    rig.0.stop("e1").await;
    assert!(early < 1000.0 && files(&rig) < size + 1000);
}
