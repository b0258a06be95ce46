//! Headless Chromium, driven by the DevTools protocol over a socket that only this test holds.

use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::{PATIENCE, Process, eventually};

const FLAGS: [&str; 7] = [
    "--headless",
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
];

pub struct Browser {
    /// Exceptions, dialogs, and what the Content-Security-Policy blocked.
    pub faults: Vec<Value>,
    socket: BufReader<UnixStream>,
    tab: Option<Value>,
    last_id: u64,
    /// Whether a page has loaded since this was last cleared.
    has_loaded: bool,
    _process: Process,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let mut browser = Self::start(&[], &[]).await;
        browser.go(url).await;
        browser
    }

    /// With a blank page. It resolves no names but those of `hosts`.
    pub async fn start(hosts: &[(String, IpAddr)], flags: &[String]) -> Self {
        let profile = tempfile::tempdir().unwrap();
        let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
        ours.set_nonblocking(true).unwrap();
        let is_root = profile.path().metadata().unwrap().uid() == 0;
        let mut command = Command::new("sh");
        // Chromium reads commands from descriptor 3, and answers on 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4<&0 </dev/null"#, "sh"]).args(FLAGS);
        command.args(is_root.then_some("--no-sandbox")).stdin(OwnedFd::from(theirs));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        let known: String = hosts.iter().map(|(name, ip)| format!("MAP {name} {ip}, ")).collect();
        command.arg(format!("--host-resolver-rules={known}MAP * ~NOTFOUND, EXCLUDE 127.*"));
        command.args(
            (!flags.iter().any(|flag| flag.contains("proxy"))).then_some("--no-proxy-server"),
        );
        let wants_quic = flags.iter().any(|flag| flag.contains("quic"));
        command.args(flags).args((!wants_quic).then_some("--disable-quic"));
        let mut browser = Self {
            faults: Vec::new(),
            socket: BufReader::new(UnixStream::from_std(ours).unwrap()),
            tab: None,
            last_id: 0,
            has_loaded: false,
            _process: Process::spawn(&mut command, &profile.path().join("log")),
            _profile: profile,
        };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.tab = Some(browser.call("Target.attachToTarget", attach).await["sessionId"].take());
        for domain in ["Page", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({})).await;
        }
        browser.resize(1920, 1080).await;
        browser
    }

    pub async fn go(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url})).await;
    }

    /// Goes to a page, and waits until it has loaded with all that it embeds.
    pub async fn load(&mut self, url: &str) {
        self.leave_by(&format!("location.assign({url:?})")).await;
    }

    /// Clicks a link or a form's button, and waits until the next page has loaded.
    pub async fn follow(&mut self, selector: &str) {
        self.leave_by(&format!("document.querySelector({selector:?}).click()")).await;
    }

    async fn leave_by(&mut self, script: &str) {
        self.has_loaded = false;
        self.eval(script).await;
        while !self.has_loaded {
            self.receive(script).await;
        }
    }

    pub async fn resize(&mut self, width: u32, height: u32) {
        let screen =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen).await;
    }

    /// The value of a JavaScript expression.
    pub async fn eval(&mut self, expression: &str) -> Value {
        let script = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut outcome = self.call("Runtime.evaluate", script).await;
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// The text of every element that matches, with a line for each.
    pub async fn text(&mut self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({selector:?})]");
        let text = self.eval(&format!("{all}.map(node => node.textContent).join('\\n')")).await;
        text.as_str().unwrap().into()
    }

    pub async fn wait_for(&mut self, selector: &str, text: &str) {
        let shows = async || self.text(selector).await.contains(text);
        eventually(&format!("{selector} shows {text:?}"), shows).await;
    }

    pub async fn click(&mut self, selector: &str) {
        self.eval(&format!("document.querySelector({selector:?}).click()")).await;
    }

    /// Replaces what a field holds.
    pub async fn type_in(&mut self, field: &str, text: &str) {
        let field = format!("document.querySelector('[name={field}]')");
        self.eval(&format!("{field}.focus(); {field}.select()")).await;
        self.call("Input.insertText", json!({"text": text})).await;
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(tab) = &self.tab {
            command["sessionId"] = tab.clone();
        }
        self.socket.write_all(format!("{command}\0").as_bytes()).await.unwrap();
        loop {
            let mut message = self.receive(method).await;
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{command}: {message}");
                return message["result"].take();
            }
        }
    }

    /// The next answer or event.
    async fn receive(&mut self, after: &str) -> Value {
        let mut bytes = Vec::new();
        let read = timeout(PATIENCE, self.socket.read_until(0, &mut bytes)).await;
        read.unwrap_or_else(|_| panic!("silence after {after}: {:?}", self.faults)).unwrap();
        assert_eq!(bytes.pop(), Some(0), "Chromium exited");
        let message: Value = serde_json::from_slice(&bytes).unwrap();
        self.has_loaded |= message["method"] == "Page.loadEventFired";
        if message["method"] == "Runtime.exceptionThrown"
            || message["method"] == "Page.javascriptDialogOpening"
            || message["params"]["entry"]["source"] == "security"
        {
            self.faults.push(message.clone());
        }
        message
    }
}
