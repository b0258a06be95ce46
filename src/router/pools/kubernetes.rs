//! Watches each pool's EndpointSlices. While the API server is away, the last list stands.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::runtime::watcher::{self, Event};
use kube::runtime::{WatchStreamExt, reflector};
use kube::{Api, Client};

use crate::config::{Config, Name, Pod};
use crate::router::shared::Router;

const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq)]
struct Wanted {
    pool: String,
    namespace: Name,
    service: Name,
}

fn wanted(config: &Config) -> Vec<Wanted> {
    config
        .pools
        .iter()
        .map(|it| Wanted {
            pool: it.template.name.to_string(),
            namespace: it.namespace.clone(),
            service: it.service.clone(),
        })
        .collect()
}

pub async fn follow(router: Arc<Router>) {
    let mut configs = router.base.config.subscribe();
    loop {
        let pools = wanted(&configs.borrow_and_update());
        router.has_live_pools.store(false, Relaxed);
        tokio::select! {
            _ = configs.wait_for(|config| wanted(config) != pools) => {}
            () = keep_watching(&router, &pools), if !pools.is_empty() => {}
        }
    }
}

async fn keep_watching(router: &Router, pools: &[Wanted]) {
    loop {
        match Client::try_default().await {
            Ok(client) => watch(router, pools, client).await,
            Err(error) => tracing::error!(
                "cannot find the Kubernetes API; run in a pod, or set KUBECONFIG: {error}"
            ),
        }
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

async fn watch(router: &Router, pools: &[Wanted], client: Client) {
    let mut changes =
        stream::select_all(pools.iter().map(|Wanted { pool, namespace, service }| {
            let (slices, writer) = reflector::store();
            let filter =
                watcher::Config::default().labels(&format!("kubernetes.io/service-name={service}"));
            let events = watcher::watcher(
                Api::<EndpointSlice>::namespaced(client.clone(), namespace),
                filter,
            )
            .default_backoff()
            .reflect(writer);
            events
                .map(move |event| {
                    (
                        pool,
                        event.map(|event| {
                            (!matches!(event, Event::Init | Event::InitApply(_)))
                                .then(|| pods(&slices.state()))
                        }),
                    )
                })
                .boxed()
        }));
    let mut live = HashSet::new();
    while let Some((pool, change)) = changes.next().await {
        match change {
            Ok(None) => {}
            Ok(Some(pods)) => {
                live.insert(pool);
                if let Err(error) =
                    router.base.archive.mark(|marks| drop(marks.pools.insert(pool.clone(), pods)))
                {
                    tracing::error!(
                        "a restart will not find the pool {pool} as it now is: {error:#}"
                    );
                }
            }
            Err(error) => {
                live.remove(pool);
                tracing::warn!("cannot watch the pool {pool}, so its last list stands: {error}");
            }
        }
        router.has_live_pools.store(live.len() == pools.len(), Relaxed);
    }
}

/// A pod with two address families is in two slices.
fn pods(slices: &[Arc<EndpointSlice>]) -> BTreeMap<String, Pod> {
    let mut pods = BTreeMap::new();
    for endpoint in slices.iter().flat_map(|slice| &slice.endpoints) {
        let Some(name) = endpoint
            .target_ref
            .as_ref()
            .and_then(|it| it.name.clone())
            .or(endpoint.hostname.clone())
        else {
            continue;
        };
        let Some(address) = endpoint.addresses.first().and_then(|it| it.parse().ok()) else {
            continue;
        };
        let pod = pods.entry(name).or_insert(Pod { addresses: Vec::new(), is_ready: false });
        let is_ready = endpoint.conditions.as_ref().and_then(|it| it.ready) != Some(false);
        // A pod that is being replaced may be listed twice, and the ready one counts.
        if is_ready && !std::mem::replace(&mut pod.is_ready, true) {
            pod.addresses.clear();
        }
        if is_ready == pod.is_ready && !pod.addresses.contains(&address) {
            pod.addresses.push(address);
            pod.addresses.sort();
        }
    }
    pods
}
