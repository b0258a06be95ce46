//! A pool against the real API server and controllers. There is no kubelet, so the test plays that part.
//!
//! It has a network of its own since an endpoint may not be on loopback.

use std::path::PathBuf;

use serde_json::json;
use tempfile::TempDir;

use crate::lab::{Network, Size, origin};
use crate::support::{Fetch, Output, Process, eventually};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/kubernetes");
const WAYPOST: &str = env!("CARGO_BIN_EXE_waypost");
const SECRET: &str = "WAYPOST_SECRET=0123456789abcdef0123456789abcdef";
const CONFIG: &str = "zone = 'cdn.test'
[[router]]
name = 'ns1'
addresses = ['10.1.0.2']
[[region]]
name = 'main'
[[pool]]
name = 'cluster'
region = 'main'
kubernetes = { namespace = 'waypost', service = 'edge' }
[[service]]
name = 'web'
origin = 'http://10.1.0.100'
";

struct Cluster {
    folder: TempDir,
    network: Network,
}

impl Cluster {
    fn write(&self, name: &str, text: impl ToString) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text.to_string()).unwrap();
        path
    }

    fn in_folder<'a>(&'a self, line: &'a str) -> Vec<&'a str> {
        ["-C", self.folder.path().to_str().unwrap()]
            .into_iter()
            .chain(line.split_whitespace())
            .collect()
    }

    fn spawn(&self, name: &str, line: &str) -> Process {
        self.network["site"].spawn(
            "env",
            &self.in_folder(line),
            &self.folder.path().join(format!("{name}.log")),
        )
    }

    async fn run(&self, line: &str) -> Output {
        self.network["site"].run("env", &self.in_folder(line)).await
    }

    async fn kubectl(&self, line: &str) -> Output {
        self.run(&format!("kubectl --kubeconfig admin --cache-dir cache -n waypost {line}")).await
    }

    fn write_kubeconfig(&self, name: &str, token: &str) {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "it",
            "clusters": [{ "name": "it", "cluster": { "server": "https://10.1.0.1:6443", "certificate-authority": "api.pem" } }],
            "users": [{ "name": "it", "user": { "token": token.trim() } }],
            "contexts": [{ "name": "it", "context": { "cluster": "it", "user": "it" } }],
        });
        self.write(name, config);
    }

    async fn api_server(&self) -> Process {
        let server = self.spawn(
            "api",
            "kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address 10.1.0.1 --authorization-mode RBAC
             --tls-cert-file api.pem --tls-private-key-file api.key --token-auth-file tokens.csv
             --service-account-issuer https://10.1.0.1 --service-account-key-file api.pem
             --service-account-signing-key-file api.key --service-cluster-ip-range 10.96.0.0/24",
        );
        eventually("the API server is ready", async || {
            self.kubectl("get --raw /readyz").await.code == Some(0)
        })
        .await;
        server
    }

    /// Waits for the StatefulSet to make the pod, then runs it and reports it ready.
    async fn run_pod(&self, number: u8, option: bool) -> Process {
        let (name, address) = (format!("waypost-pool-{number}"), format!("10.1.0.{}", 10 + number));
        self.write("binding.json", json!({ "apiVersion": "v1", "kind": "Binding", "metadata": { "name": name }, "target": { "name": "machine" } }));
        eventually("the pod exists", async || {
            self.kubectl("create -f binding.json").await.code == Some(0)
        })
        .await;
        let variable = if option { format!("WAYPOST_ADDRESS={address}") } else { String::new() };
        let pod =
            self.spawn(&name, &format!("{SECRET} WAYPOST_NAME={name} {variable} {WAYPOST} edge"));
        let status = json!({ "status": { "phase": "Running", "podIP": address, "podIPs": [{ "ip": address }], "conditions": [{ "type": "Ready", "status": "True" }] } });
        self.kubectl(&format!("patch pod {name} --subresource status --type merge -p {status}"))
            .await
            .ok();
        pod
    }

    async fn has_edges(&self, count: usize) {
        let is_so = async || {
            let status = self.run(&format!("{SECRET} {WAYPOST} status")).await;
            status.code == Some(0) && status.stdout.matches("waypost-pool-").count() == count
        };
        eventually(&format!("{count} edges are up"), is_so).await;
        let (site, mut reached) = (&self.network["site"], std::collections::BTreeSet::new());
        let all_serve = async || {
            let redirect = site
                .within(
                    Fetch::new(([10, 1, 0, 2], 80).into(), &format!("/web/{}", fastrand::u32(..)))
                        .send(),
                )
                .await;
            let location = redirect.header("location");
            assert_eq!(
                site.within(crate::support::get(&location).send()).await.body,
                Size::Small.body()
            );
            reached.insert(location.split('/').nth(2).unwrap().to_owned());
            reached.len() == count
        };
        eventually("each serves clients", all_serve).await;
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2, etcd, kubectl, kube-apiserver and kube-controller-manager"]
async fn scaling_the_stateful_set_scales_the_fleet_and_the_last_list_outlives_the_api_server() {
    let cluster =
        Cluster { folder: tempfile::tempdir().unwrap(), network: Network::new(&["site"], &[]) };
    let own = rcgen::generate_simple_self_signed(["10.1.0.1".into()]).unwrap();
    cluster.write("api.pem", own.cert.pem());
    cluster.write("api.key", own.signing_key.serialize_pem());
    cluster.write("tokens.csv", "letmein,admin,1,system:masters");
    cluster.write_kubeconfig("admin", "letmein");
    let _etcd = cluster.spawn("etcd", "etcd --unsafe-no-fsync");
    let api_server = cluster.api_server().await;
    let _controllers = cluster.spawn("controllers", "kube-controller-manager --kubeconfig admin --leader-elect=false --secure-port 0 --controllers statefulset,endpointslice,serviceaccount");

    let applied = cluster
        .kubectl(&format!("apply --validate=strict --warnings-as-errors -k {DEPLOY}"))
        .await
        .ok();
    assert_eq!(applied.matches(" created").count(), 9, "{applied}");
    for (question, answer) in [
        ("watch endpointslices", "yes"),
        ("get secrets", "no"),
        ("list pods", "no"),
        ("list endpointslices -n default", "no"),
    ] {
        let said = cluster
            .kubectl(&format!(
                "auth can-i --as system:serviceaccount:waypost:waypost-router {question}"
            ))
            .await;
        assert_eq!(said.stdout.trim(), answer, "{question}");
    }
    cluster.write_kubeconfig("router", &cluster.kubectl("create token waypost-router").await.ok());
    cluster.write(
        "node.json",
        json!({ "apiVersion": "v1", "kind": "Node", "metadata": { "name": "machine" } }),
    );
    cluster.kubectl("create -f node.json").await.ok();

    cluster.write("cdn.toml", CONFIG);
    let _origin = origin(&cluster.network["site"], ([10, 1, 0, 100], 80).into()).await;
    let start_router =
        || cluster.spawn("ns1", &format!("{SECRET} KUBECONFIG=router {WAYPOST} router"));
    let router = start_router();
    let _first = [cluster.run_pod(0, true).await, cluster.run_pod(1, false).await];
    cluster.has_edges(2).await;
    cluster.kubectl("scale statefulset waypost-pool --replicas 3").await.ok();
    let _third = cluster.run_pod(2, true).await;
    cluster.has_edges(3).await;

    drop((api_server, router));
    let router = start_router();
    eventually("the router misses it", async || router.log().contains("last list stands")).await;
    cluster.has_edges(3).await;

    let _api_server = cluster.api_server().await;
    cluster.kubectl("scale statefulset waypost-pool --replicas 2").await.ok();
    cluster.has_edges(2).await;
}
