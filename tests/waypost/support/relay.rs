//! A TCP link between two nodes that a test can cut.

use std::net::SocketAddr;

use futures_util::FutureExt;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

pub struct Relay {
    cut: watch::Sender<bool>,
    _server: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn start(at: SocketAddr, to: SocketAddr) -> Self {
        let listener = TcpListener::bind(at).await.unwrap();
        let (cut, is_cut) = watch::channel(false);
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((near, _)) = listener.accept().await {
                connections.spawn(carry(near, to, is_cut.clone()));
            }
        });
        Self { cut, _server: AbortOnDropHandle::new(server) }
    }

    /// Connections stay open and fall silent, as in a real partition.
    pub fn cut(&self) {
        self.cut.send_replace(true);
    }

    pub fn mend(&self) {
        self.cut.send_replace(false);
    }
}

async fn carry(mut near: TcpStream, to: SocketAddr, mut is_cut: watch::Receiver<bool>) {
    let Ok(mut far) = TcpStream::connect(to).await else { return };
    let _ = (near.set_nodelay(true), far.set_nodelay(true));
    tokio::select! {
        biased;
        _ = is_cut.wait_for(|cut| *cut).map(drop) => {}
        _ = copy_bidirectional(&mut near, &mut far) => return,
    }
    let _ = is_cut.wait_for(|cut| !cut).await;
}
