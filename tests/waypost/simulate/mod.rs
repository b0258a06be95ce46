//! `waypost simulate`, from the command line. The load filter's targets are unit tests.

use std::fs;
use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::support::{Output, run, waypost};

/// The lines 1, 2, 1 and 1.
const XZ_KEYS: &[u8] = include_bytes!("keys.xz");

async fn simulate(folder: &Path, arguments: &str) -> Output {
    run(waypost().current_dir(folder).arg("simulate").args(arguments.split(' '))).await
}

async fn results(folder: &Path, arguments: &str) -> Vec<Value> {
    serde_json::from_str(&simulate(folder, &format!("--json {arguments}")).await.ok()).unwrap()
}

fn figures(results: &[Value], field: &str) -> Vec<f64> {
    results.iter().map(|result| result[field].as_f64().expect(field)).collect()
}

fn folder_with(name: &str, contents: impl AsRef<[u8]>) -> TempDir {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join(name), contents).unwrap();
    folder
}

fn combined(client: &str, second: u32, path: &str, bytes: u32) -> String {
    let time = format!("17/May/2015:10:{:02}:{:02} +0000", second / 60, second % 60);
    format!("{client} - - [{time}] \"GET {path} HTTP/1.1\" 200 {bytes} \"-\" \"curl\"\n")
}

#[tokio::test]
async fn the_table_counts_failed_requests_when_there_are_any() {
    let (folder, calm) = (tempdir().unwrap(), "--edges 2 --rate 100 --duration 5s");
    assert!(!simulate(folder.path(), calm).await.ok().contains("FAILED"));
    let failing = format!("{calm} --fail edge1@1s");
    let failed = figures(&results(folder.path(), &failing).await, "failed_requests")[0];
    let table = simulate(folder.path(), &failing).await.ok();
    let last: Vec<_> = table.lines().filter_map(|line| line.split(' ').next_back()).collect();
    assert_eq!(last, ["FAILED", &failed.to_string()]);
    assert!(failed > 0.0);
}

#[tokio::test]
async fn one_edge_gives_beladys_anomaly_as_in_the_textbook() {
    let folder = folder_with("keys", "1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n");
    let runs =
        results(folder.path(), "--trace keys --edges 1 --objects 3,4 --policy FIFO,lru").await;
    assert_eq!(figures(&runs, "origin_requests"), [9.0, 10.0, 10.0, 8.0]);
    assert_eq!((&runs[3]["objects"], &runs[3]["policy"]), (&4.into(), &"lru".into()));
}

#[tokio::test]
async fn format_compression_and_encoding_are_told_from_the_content() {
    let each = |line: fn(u32) -> String| [1, 2, 1, 1].map(line).concat();
    let log = each(|n| combined("10.0.0.1", n, &format!("/{n}"), 100));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(log.as_bytes()).unwrap();
    let windows = format!("\u{feff}{}", log.replace('\n', "\r\n"));
    for contents in [
        gzip.finish().unwrap(),
        XZ_KEYS.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into(),
        each(|n| format!("1431857103.5 9 10.0.0.1 TCP_MISS/200 100 GET http://a/{n} - - -\n"))
            .into(),
        each(|n| format!("{{\"time\":\"2015-05-17T10:05:03.000Z\",\"target\":\"/{n}\"}}\n")).into(),
    ] {
        let runs = results(folder_with("log", &contents).path(), "--trace log").await;
        assert_eq!((&runs[0]["requests"], &runs[0]["hit_ratio"]), (&4.into(), &0.5.into()));
    }
}

#[tokio::test]
async fn an_object_in_a_json_log_is_one_however_it_was_asked_for() {
    let time = "2026-01-01T00:00:00Z";
    let line = |target| format!("{}\n", json!({"time": time, "target": target, "key": "/a"}));
    let folder = folder_with("log", ["/a", "/web/a", "/a?utm_source=x"].map(line).concat());
    assert_eq!(figures(&results(folder.path(), "--trace log").await, "origin_requests"), [1.0]);
}

#[tokio::test]
async fn bytes_count_against_the_size_and_in_the_byte_hit_ratio() {
    let lines = [("/big", 900), ("/small", 100), ("/big", 900), ("/small", 100)];
    let log = lines.map(|(path, bytes)| combined("::1", 0, path, bytes)).concat();
    let runs =
        results(folder_with("log", log).path(), "--trace log --edges 1 --size 500,2kB").await;
    assert_eq!(figures(&runs, "hit_ratio"), [0.25, 0.5]);
    assert_eq!(figures(&runs, "byte_hit_ratio"), [0.05, 0.5]);
}

#[tokio::test]
async fn unreadable_lines_are_counted_and_the_first_is_shown() {
    let good = combined("10.0.0.1", 0, "/a", 1);
    let folder =
        folder_with("log", format!("{good}\nbroken \x1b[2J\n{}\n{good}", "x".repeat(200_000)));
    let output = simulate(folder.path(), "--json --trace log --edges 1,2").await;
    assert_eq!(output.stderr.matches("skipped 2 unreadable lines; the first is line 3").count(), 1);
    assert!(output.stderr.contains("broken") && !output.stderr.contains('\x1b'));
    let runs: Vec<Value> = serde_json::from_str(&output.ok()).unwrap();
    assert_eq!((&runs[1]["requests"], &runs[1]["unreadable_lines"]), (&2.into(), &2.into()));
}

#[tokio::test]
async fn what_cannot_be_simulated_is_refused_with_the_reason() {
    let folder = folder_with("empty", "");
    fs::write(folder.path().join("iis"), "2015-05-17 10:05:03 GET /a - 80\n").unwrap();
    fs::write(folder.path().join("cut"), &XZ_KEYS[..30]).unwrap();
    fs::write(folder.path().join("log"), combined("::1", 0, "/", 1)).unwrap();
    for (arguments, reason) in [
        ("--trace missing", "cannot read the trace missing"),
        ("--trace empty", "it is empty"),
        ("--trace iis", "its format is unknown"),
        ("--trace cut", "cannot read the trace cut"),
        ("--trace log --load max", "--speed"),
        ("--edges 0", "--edges"),
        ("--policy arc", "sieve"),
        ("--objects 5 --size 5", "cannot be used with"),
        ("--fail edge9@1s", "the first is edge1"),
        ("--report no/such/folder.html", "cannot write no/such/folder.html"),
    ] {
        let Output { code, stderr, .. } = simulate(folder.path(), arguments).await;
        assert!(matches!(code, Some(1 | 2)) && stderr.contains(reason), "{arguments}: {stderr}");
    }
}

#[tokio::test]
async fn every_combination_runs_and_a_seed_always_gives_the_same_results() {
    let here = Path::new(".");
    let arguments = "--requests 10k --keys 2k --objects 100 --load 60% --fill local,peers,both \
                     --routing random,modulo,ring,rendezvous,filtered";
    let runs = results(here, arguments).await;
    assert_eq!(runs.len(), 15);
    assert_eq!(runs, results(here, arguments).await);
    assert_ne!(
        figures(&runs, "hit_ratio"),
        figures(&results(here, &format!("{arguments} --seed 2")).await, "hit_ratio")
    );

    let [random, random_peers, _, _, _, _, ring, ..] = figures(&runs, "hit_ratio")[..] else {
        panic!()
    };
    assert!(random < ring - 0.1, "every edge holds the same few objects");
    assert!((random_peers - ring).abs() < 0.02, "the homes hold different ones");
}

#[tokio::test]
async fn a_config_gives_the_regions_and_a_logs_clients_are_placed_in_them() {
    let config = "zone = 'cdn.test'
        region = [{ name = 'eu' }, { name = 'us', networks = ['10.2.0.0/16'] }]
        edge = [{ name = 'fra1', region = 'eu', addresses = ['127.0.0.2'], capacity = 10 },
                { name = 'nyc1', region = 'us', addresses = ['127.0.0.3'], capacity = 10 }]";
    let folder = folder_with("cdn.toml", config);
    let log = ["10.1.0.1", "10.2.0.1", "10.2.0.2"].map(|client| combined(client, 0, "/a", 1));
    fs::write(folder.path().join("log"), log.concat()).unwrap();
    let runs = results(folder.path(), "-c cdn.toml --trace log --fill local,both").await;
    assert_eq!(figures(&runs, "origin_requests"), [2.0, 1.0]);
    assert_eq!(runs[0]["edge_loads"], serde_json::json!({ "fra1": 0.1, "nyc1": 0.2 }));
}

#[tokio::test]
async fn a_crowd_after_a_logs_quiet_hour_is_spread() {
    let crowd = (3000..3010).map(|second| combined("::1", second, "/hot", 1).repeat(300));
    let log = combined("::1", 0, "/", 1) + &crowd.collect::<String>();
    let arguments = "--trace log --capacity 100 --settle 3002s --routing rendezvous,filtered";
    let peaks =
        figures(&results(folder_with("log", log).path(), arguments).await, "peak_edge_load");
    assert!(peaks[0] > 2.9 && peaks[1] <= 1.0, "{peaks:?}");
}

#[tokio::test]
async fn the_report_stands_alone_and_a_files_name_stays_text() {
    let folder = folder_with("<script>", "a\nb\na\n");
    let arguments =
        "--trace <script> --workload zipf --requests 100 --objects 1,10 --report out.html";
    let table = simulate(folder.path(), arguments).await.ok();
    assert_eq!(table.lines().count(), 5, "{table}");
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 2 + 4);
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|text| !page.contains(text)));
}

#[tokio::test]
async fn logs_of_two_sites_are_read_rightly_or_refused() {
    const TAIL: &str = r#"- - [14/Nov/2023:22:00:00 +0000] "GET /KEY HTTP/1.1" 200 9"#;
    let folder = tempfile::tempdir().unwrap();
    for (form, is_read) in [
        ("SITE.example 192.0.2.1 TAIL", true),
        ("Nov 14 22:00:00 web nginx: SITE.example:443 192.0.2.1, 10.0.0.1 TAIL", true),
        (
            r#"{"time_local": "14/Nov/2023:22:00:00 +0000", "host": "SITE", "request": "GET /KEY HTTP/1.1", "body_bytes_sent": "9"}"#,
            true,
        ),
        (
            r#"{"ts": 1700000000.5, "request": {"client_ip": "192.0.2.1", "method": "GET", "host": "SITE", "uri": "/KEY"}, "size": 9}"#,
            true,
        ),
        (
            "2023-11-14\t22:00:00\tFRA2\t9\t192.0.2.1\tGET\tSITE.test\t/a\t200\t-\tcurl\tk=KEY\t-",
            true,
        ),
        ("NUMBER 192.0.2.1 TAIL", false),
        ("NUMBER,/SITE/KEY", false),
        ("/SITE/KEY,NUMBER,9", false),
    ] {
        let line = |n: usize| {
            form.replace("TAIL", TAIL)
                .replace("SITE", ["a", "b"][n % 2])
                .replace("KEY", &(n / 2 % 5).to_string())
                .replace("NUMBER", &(1_700_000_000 + n).to_string())
                + "\n"
        };
        std::fs::write(folder.path().join("log"), (0..100).map(line).collect::<String>()).unwrap();
        let output = crate::support::run(
            crate::support::waypost()
                .args(["simulate", "--json", "--edges", "1", "--trace", "log"])
                .current_dir(&folder),
        )
        .await;
        assert!(
            if is_read {
                output.stdout.contains("\"hit_ratio\": 0.9,")
            } else {
                output.stderr.contains("format is unknown")
            },
            "{form}: {output:?}"
        );
    }
}
