//! How whoever started a node tells it to reload or stop: by signals, or from the demo.

use tokio::sync::{mpsc, oneshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Reload,
    /// Stop at once, since another program is to take over the sockets.
    Upgrade,
    /// Leave in good order. To stop a node at once, drop its runtime.
    Stop,
}

/// The node's end.
pub struct Control {
    commands: mpsc::Receiver<Command>,
    started: Option<oneshot::Sender<()>>,
}

/// The starter's end.
pub struct Remote {
    commands: mpsc::Sender<Command>,
    started: oneshot::Receiver<()>,
}

impl Control {
    pub fn new() -> (Self, Remote) {
        let (sender, commands) = mpsc::channel(2);
        let (started, on_start) = oneshot::channel();
        (Self { commands, started: Some(started) }, Remote { commands: sender, started: on_start })
    }

    /// Waits for a command. A node first calls this once all its listeners are open.
    pub async fn next(&mut self) -> Command {
        if let Some(started) = self.started.take() {
            let _ = started.send(());
        }
        self.commands.recv().await.unwrap_or(Command::Stop)
    }
}

impl Remote {
    /// Waits until the node serves. False if it gave up first.
    pub async fn started(&mut self) -> bool {
        (&mut self.started).await.is_ok()
    }

    pub fn reload(&self) {
        // A full queue already holds a reload, which will read the same files.
        let _ = self.commands.try_send(Command::Reload);
    }

    pub async fn upgrade(&self) {
        let _ = self.commands.send(Command::Upgrade).await;
    }

    pub fn stop(self) {}
}
