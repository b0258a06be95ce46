//! skopeo, and the reference OCI registry.

use std::fs;
use std::process::Command;

use data_encoding::HEXLOWER;
use ring::digest::{SHA256, digest};

use super::fleet::{Fleet, Logged};
use super::server::Server;
use crate::support::{Cdn, noise, run};

const IMAGE: &str = "team/app";

async fn registry(cdn: &Cdn) -> Server {
    let (address, folder) = (Server::address(cdn), cdn.path("registry"));
    let settings = format!(
        "version: 0.1\nlog: {{level: error}}\nhttp: {{addr: '{address}'}}\n\
         storage: {{filesystem: {{rootdirectory: '{}'}}}}\n",
        folder.display()
    );
    let mut command = Command::new("docker-registry");
    Server::start(cdn, command.arg("serve").arg(cdn.write("registry.yml", settings))).await
}

struct Layer {
    file: String,
    digest: String,
}

impl Layer {
    async fn new(fleet: &Fleet, seed: u64, size: usize) -> Self {
        let file = format!("layer{seed}.tar.gz");
        fleet.cdn.write("noise", noise(seed, size));
        run(&mut fleet.program(&format!("tar -czf {file} noise"))).await.ok();
        let digest = sha256(&fs::read(fleet.cdn.path(&file)).unwrap());
        Self { file, digest }
    }

    fn path(&self) -> String {
        format!("/v2/{IMAGE}/blobs/sha256:{}", self.digest)
    }
}

fn sha256(bytes: &[u8]) -> String {
    HEXLOWER.encode(digest(&SHA256, bytes).as_ref())
}

async fn copy(fleet: &Fleet, from: &str, to: &str) {
    let flags = "--src-tls-verify=false --dest-tls-verify=false";
    let mut skopeo = fleet.program(&format!("skopeo --insecure-policy copy {flags} {from} {to}"));
    skopeo.env("CONTAINERS_REGISTRIES_CONF", fleet.cdn.write("registries.conf", ""));
    // As root it would keep its notes on blobs in /var/lib, and not under HOME.
    skopeo.env("_CONTAINERS_ROOTLESS_UID", "1000").env("XDG_RUNTIME_DIR", fleet.cdn.path(""));
    run(&mut skopeo).await.ok();
}

fn latest_at(host: &str) -> String {
    format!("docker://{host}:{}/{IMAGE}:latest", Cdn::HTTP)
}

async fn push(fleet: &Fleet, layers: [&Layer; 2]) {
    let files = layers.map(|layer| layer.file.as_str()).join(":");
    copy(fleet, &format!("tarball:{files}"), &latest_at(&fleet.name())).await;
}

async fn pull(fleet: &Fleet, folder: &str, expected: [&Layer; 2]) {
    copy(fleet, &latest_at(&fleet.name_of("go")), &format!("dir:{folder}")).await;
    for Layer { file, digest } in expected {
        let pulled = fs::read(fleet.cdn.path(folder).join(digest));
        let pulled = pulled.unwrap_or_else(|_| panic!("the {folder} pull lacks {file}"));
        assert_eq!(sha256(&pulled), *digest);
    }
}

#[tokio::test]
#[ignore = "needs skopeo, docker-registry and a mount namespace"]
async fn a_second_pull_of_an_image_is_all_hits_and_a_moved_tag_is_seen_at_once() {
    let mut fleet = Fleet::describe("images");
    let registry = registry(&fleet.cdn).await;
    let keys = format!("public_url = \"http://{}:{}\"", fleet.name(), Cdn::HTTP);
    fleet.start(&registry.url(), &keys).await;
    let base = Layer::new(&fleet, 1, 5 << 20).await;
    let (old, new) = (Layer::new(&fleet, 2, 20_000).await, Layer::new(&fleet, 3, 20_000).await);

    push(&fleet, [&base, &old]).await;
    // The registry names each upload's URL in full, and must not lead the client round the edge.
    let is_upload = |line: &Logged| line.method == "PUT" && line.target.contains(&base.digest);
    assert_eq!(fleet.logged(1, is_upload).await[0].status, 201);

    pull(&fleet, "first", [&base, &old]).await;
    pull(&fleet, "second", [&base, &old]).await;
    for layer in [&base, &old] {
        let is_download = |line: &Logged| line.method == "GET" && line.target == layer.path();
        let downloads = fleet.logged(2, is_download).await;
        assert!(!downloads[0].is_hit() && downloads[1].is_hit(), "{downloads:#?}");
    }

    push(&fleet, [&base, &new]).await;
    pull(&fleet, "third", [&base, &new]).await;
    for layer in [&base, &old, &new] {
        assert_eq!(registry.times_sent(&layer.path()).await, 1, "{}", layer.file);
    }
}
