//! Each service's figures and the health of its origins, for routers and for Prometheus.

use std::sync::{Arc, Weak};

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use http::StatusCode;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{IntGaugeVec, Opts, Registry};

use crate::edge::pipeline::Pipeline;
use crate::fleet::figures::{self, Figures};

pub fn routes(pipeline: &Arc<Pipeline>, registry: &Registry) -> prometheus::Result<Router> {
    registry
        .register(Box::new(Origins { pipeline: Arc::downgrade(pipeline), described: gauges()? }))?;
    Ok(Router::new().route(figures::PATH, post(answer)).with_state(pipeline.clone()))
}

async fn answer(
    State(pipeline): State<Arc<Pipeline>>,
    Json(name): Json<String>,
) -> Result<Json<Figures>, (StatusCode, &'static str)> {
    let settings = pipeline.settings();
    let id = settings
        .config
        .service_named(&name)
        .ok_or((StatusCode::NOT_FOUND, "it has no such service; reload it"))?;
    let backend = &settings.backends[id.index()];
    Ok(Json(Figures {
        origin_responses: backend.origin.seconds().get_sample_count(),
        origin_seconds: backend.origin.seconds().get_sample_sum(),
        origins: backend
            .origins()
            .flat_map(|it| it.standings())
            .map(|(url, is_well)| (url.to_string(), is_well))
            .collect(),
        ..settings.tallies[id.index()].figures()
    }))
}

/// Reads the state at each scrape, so that no alert outlives an origin that has left the config.
struct Origins {
    pipeline: Weak<Pipeline>,
    described: [IntGaugeVec; 2],
}

fn gauges() -> prometheus::Result<[IntGaugeVec; 2]> {
    let any = Opts::new(
        "waypost_origin_up",
        "Whether this edge can connect to a service's origin, or to a backup.",
    );
    let each = Opts::new(
        "waypost_origin_server_up",
        "0 while this edge leaves one server of a service out.",
    );
    Ok([IntGaugeVec::new(any, &["service"])?, IntGaugeVec::new(each, &["service", "origin"])?])
}

impl Collector for Origins {
    fn desc(&self) -> Vec<&Desc> {
        self.described.iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let (Some(pipeline), Ok([any, each])) = (self.pipeline.upgrade(), gauges()) else {
            return Vec::new();
        };
        for backend in pipeline.settings().service_backends() {
            let service = backend.service().name.as_str();
            any.with_label_values(&[service]).set(backend.origin.is_reachable().into());
            for (url, is_well) in backend.origins().flat_map(|origin| origin.standings()) {
                each.with_label_values(&[service, &url.to_string()]).set(is_well.into());
            }
        }
        [any, each].iter().flat_map(Collector::collect).collect()
    }
}
