//! apt, and a repository that nginx serves.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::fleet::Fleet;
use super::server::Server;
use crate::sites::recipes;
use crate::support::{noise, run};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

const PUBLISH: &str = "
    dpkg-deb -Znone --root-owner-group --build package www/pool
    cd www
    apt-ftparchive packages pool | gzip >dists/stable/main/binary-all/Packages.gz
    gzip -dkf dists/stable/main/binary-all/Packages.gz
    apt-ftparchive -o APT::FTPArchive::Release::Suite=stable release dists/stable >../Release
    mv ../Release dists/stable";

fn file_name(version: u64) -> String {
    format!("sample_{version}_all.deb")
}

/// Adds a version of the one package. The indexes get an age, which makes them fresh for hours by
/// the `Last-Modified` heuristic, as on a mirror that seldom changes.
async fn publish(fleet: &Fleet, version: u64, age: Duration) {
    let cdn = &fleet.cdn;
    for folder in ["package/DEBIAN", "www/pool", "www/dists/stable/main/binary-all"] {
        fs::create_dir_all(cdn.path(folder)).unwrap();
    }
    let control = format!(
        "Package: sample\nVersion: {version}\nArchitecture: all\n\
         Maintainer: Nobody <nobody@cdn.test>\nDescription: noise\n"
    );
    cdn.write("package/DEBIAN/control", control);
    cdn.write("package/noise", noise(version, 3 << 20));
    run(fleet.program("sh -ec").arg(PUBLISH)).await.ok();
    for index in ["Release", "main/binary-all/Packages", "main/binary-all/Packages.gz"] {
        let index = File::open(cdn.path("www/dists/stable").join(index)).unwrap();
        index.set_modified(SystemTime::now() - age).unwrap();
    }
}

/// An apt whose settings, sources and state are all in a folder of its own.
struct Apt<'f> {
    fleet: &'f Fleet,
    root: PathBuf,
}

impl<'f> Apt<'f> {
    fn new(fleet: &'f Fleet, name: &str, mirror: &str) -> Self {
        let root = fleet.cdn.path(&format!("apt-{name}"));
        for folder in
            ["etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt", "var/cache/apt"]
        {
            fs::create_dir_all(root.join(folder)).unwrap();
        }
        let folder = root.display();
        let settings = format!(
            r#"Dir "{folder}/"; Dir::State::status "{folder}/status";
               APT::Sandbox::User "root"; Acquire::Retries "0"; Acquire::EnableSrvRecords "false";"#
        );
        // Without a signature apt still holds each file to the hash in the one above it.
        let source = format!("deb [trusted=yes arch=all] {mirror} stable main\n");
        fs::write(root.join("apt.conf"), settings).unwrap();
        fs::write(root.join("etc/apt/sources.list"), source).unwrap();
        fs::write(root.join("status"), "").unwrap();
        Self { fleet, root }
    }

    async fn get(&self, arguments: &str) {
        let mut command = self.fleet.program(&format!("apt-get {arguments}"));
        run(command.env("APT_CONFIG", self.root.join("apt.conf")).current_dir(&self.root))
            .await
            .ok();
    }

    async fn updates_and_downloads(&self, version: u64) {
        self.get("update --error-on=any").await;
        self.get("download sample").await;
        let (name, apt) = (file_name(version), self.root.display());
        let downloaded = fs::read(self.root.join(&name));
        let downloaded = downloaded.unwrap_or_else(|_| panic!("{apt} did not learn of {name}"));
        assert!(downloaded == fs::read(self.fleet.cdn.path("www/pool").join(name)).unwrap());
    }
}

#[tokio::test]
#[ignore = "needs apt, apt-utils, nginx and a mount namespace"]
async fn apt_updates_and_downloads_before_and_after_the_repository_changes() {
    let mut fleet = Fleet::describe("debian");
    let nginx = Server::nginx(&fleet.cdn).await;
    fleet
        .start(
            &nginx.url(),
            &recipes::keys("A package mirror").replace("192.0.2.81", "127.0.0.1:9"),
        )
        .await;
    // Twice at each edge, so that each holds the indexes whether or not it is their home.
    let ways = ["e1", "e2", "go", "e1", "e2"].iter().enumerate();
    let machines: Vec<_> = ways
        .map(|(at, way)| Apt::new(&fleet, &format!("{at}-{way}"), &fleet.url_of(way)))
        .collect();

    publish(&fleet, 1, 20 * DAY).await;
    for apt in &machines {
        apt.updates_and_downloads(1).await;
    }
    publish(&fleet, 2, 10 * DAY).await;
    for apt in &machines {
        apt.updates_and_downloads(2).await;
    }
    Apt::new(&fleet, "new", &fleet.url_of("go")).updates_and_downloads(2).await;

    for version in [1, 2] {
        assert_eq!(nginx.times_sent(&format!("/pool/{}", file_name(version))).await, 1);
    }
}

#[tokio::test]
#[ignore = "needs apt, apt-utils, nginx and a mount namespace"]
async fn so_it_does_through_the_forward_proxy() {
    let mut fleet = Fleet::describe("unused");
    let (nginx, mirror) = (Server::nginx(&fleet.cdn).await, Server::address(&fleet.cdn));
    fleet.cdn.tables(&format!(
        "[forward_proxy]\nclients = ['127.0.0.0/8']\nprivate_destinations = ['{}']\nports = [{}]\nttl_overrides = [{{ path = '*.deb', ttl = '30d' }}]",
        mirror.ip(),
        mirror.port()
    ));
    fleet.start(&nginx.url(), "").await;
    let machines = ["e1", "e2", "e1", "e2"].iter().enumerate().map(|(at, edge)| {
        let apt = Apt::new(&fleet, &at.to_string(), &nginx.url());
        let proxy = format!(
            "Acquire::http::Proxy \"http://{}\";",
            fleet.cdn.address(edge, crate::support::Cdn::PROXY)
        );
        fs::write(apt.root.join("etc/apt/apt.conf.d/proxy"), proxy).unwrap();
        apt
    });
    let machines: Vec<_> = machines.collect();
    for version in [1, 2] {
        publish(&fleet, version, (30 - 10 * version as u32) * DAY).await;
        for apt in &machines {
            apt.updates_and_downloads(version).await;
        }
        assert_eq!(nginx.times_sent(&format!("/pool/{}", file_name(version))).await, 1);
    }
}
