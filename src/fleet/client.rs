//! HTTP to another node's peer port, over pooled mutual-TLS connections.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::ServerName;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::identity::Identity;
use super::keys::SERVER_NAME;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Shorter than a peer port's own idle timeout, so that this side is the one to close.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const POOL_IDLE_PER_NODE: usize = 256;
/// As many as an origin may send, and those that edges add.
const MAX_FIELDS: usize = 1024;
const MAX_REPLY_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Client(legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>, Identity);

impl Client {
    pub fn new(identity: &Identity) -> anyhow::Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls = HttpsConnectorBuilder::new()
            .with_tls_config(identity.client_tls().clone())
            .https_only()
            .with_server_name_resolver(FixedServerNameResolver::new(ServerName::try_from(
                SERVER_NAME,
            )?))
            .enable_http1()
            .wrap_connector(tcp);
        let client = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .pool_max_idle_per_host(POOL_IDLE_PER_NODE)
            .http1_max_headers(MAX_FIELDS)
            .build(tls);
        Ok(Self(client, identity.clone()))
    }

    /// Sends a request whose URI is a path and query. The caller bounds the wait.
    pub async fn send(
        &self,
        node: SocketAddr,
        request: Request<Bytes>,
    ) -> Result<Response<Incoming>, CallError> {
        let mut request = request.map(Full::new);
        request.headers_mut().insert(Identity::PASS, self.1.pass());
        let path = request.uri().path_and_query().cloned();
        let uri = Uri::builder().scheme("https").authority(node.to_string());
        let uri = path.into_iter().fold(uri, http::uri::Builder::path_and_query);
        *request.uri_mut() = uri.build().map_err(|error| CallError::failed(&error))?;
        self.0.request(request).await.map_err(|error| CallError::failed(&error))
    }

    /// Posts bytes and reads at most `limit` back, all within `timeout`.
    pub async fn post(
        &self,
        node: SocketAddr,
        path: &str,
        body: Bytes,
        limit: usize,
        timeout: Duration,
    ) -> Result<Bytes, CallError> {
        let request = Request::post(path).header(CONTENT_TYPE, "application/json").body(body);
        let exchange = async {
            let request = request.map_err(|error| CallError::failed(&error))?;
            let (head, body) = self.send(node, request).await?.into_parts();
            let body = Limited::new(body, limit)
                .collect()
                .await
                .map_err(|error| CallError::failed(&*error))?
                .to_bytes();
            match head.status.is_success() {
                true => Ok(body),
                false => Err(CallError::Refused(
                    head.status,
                    String::from_utf8_lossy(&body).trim().into(),
                )),
            }
        };
        tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(CallError::TimedOut(timeout)))
    }

    /// Posts JSON and reads JSON back, all within `timeout`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        node: SocketAddr,
        path: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let body = serde_json::to_vec(message).map_err(CallError::Garbled)?;
        serde_json::from_slice(&self.post(node, path, body.into(), MAX_REPLY_BYTES, timeout).await?)
            .map_err(CallError::Garbled)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0}")]
    Failed(String),
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error("{0}: {1}")]
    Refused(StatusCode, String),
    #[error("an answer that this release cannot read: {0}")]
    Garbled(serde_json::Error),
}

impl CallError {
    /// Keeps the root cause: the layers around it say only that a request failed.
    fn failed(error: &(dyn Error + 'static)) -> Self {
        let cause =
            std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        let cause = cause.to_string();
        if cause.contains("certificate") {
            return Self::Failed(format!("{cause}; give every node the same secret"));
        }
        Self::Failed(cause)
    }
}
