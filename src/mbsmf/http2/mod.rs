//! The real transport: HTTP/2 over TCP, with or without TLS. Each `[mbsmf]` table has one thread for it.

mod connection;
mod credentials;
mod server;

pub(crate) use credentials::check_files;
pub(crate) use server::{ServerEvent, serve};

use super::transport::{Command, Input, Request, RequestError, Transport};
use crate::config::{MbsmfConfig, Url};
use crate::threads::{self, RunningThread, lock};
use connection::Connection;
use credentials::TokenFile;
use crossbeam_channel::{Receiver, Sender, unbounded};
use hyper::Method;
use serde_json::Value;
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::runtime::Runtime;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

const LISTEN_RETRY_DELAY: Duration = Duration::from_secs(1);
const POST_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns how many file descriptors a table's transport can have open.
pub(crate) fn descriptors(config: &MbsmfConfig) -> usize {
    // Each URL has a connection, and either the previous one or a socket for a DNS lookup.
    let for_peers = 2 * config.url.len();
    let for_listener = if config.notify_listen.is_some() { 2 + server::MAX_CONNECTIONS } else { 0 };
    let for_runtime_and_files = 4;
    for_peers + for_listener + for_runtime_and_files
}

/// A thread that runs a future. Dropping it ends the thread, and waits until the sockets are closed.
pub(crate) struct IoThread<T> {
    /// Both fields are `None` only while this is being dropped.
    messages: Option<UnboundedSender<T>>,
    thread: Option<RunningThread>,
}

impl<T: Send + 'static> IoThread<T> {
    /// The future that `run` returns must end when its channel closes.
    pub fn start<F: Future<Output = ()>>(
        run: impl FnOnce(UnboundedReceiver<T>) -> F + Send + 'static,
    ) -> io::Result<Self> {
        let runtime: Runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (messages, receiver) = unbounded_channel();
        let thread = threads::spawn("mb2u-http2", move || {
            runtime.block_on(run(receiver));
            // This does not wait for a DNS lookup that is still running.
            runtime.shutdown_background();
        })?;
        Ok(Self { messages: Some(messages), thread: Some(thread) })
    }

    pub fn send(&self, message: T) {
        if let Some(messages) = &self.messages {
            // The thread ends only after this sender has been dropped.
            let _ = messages.send(message);
        }
    }
}

impl<T> Drop for IoThread<T> {
    fn drop(&mut self) {
        self.messages = None;
        if let Some(thread) = self.thread.take() {
            thread.join();
        }
    }
}

struct Http2Transport {
    thread: IoThread<Command>,
    inputs: Receiver<Input>,
}

pub(crate) fn open(config: Arc<MbsmfConfig>) -> io::Result<Box<dyn Transport>> {
    let (sender, inputs) = unbounded();
    let shared = Arc::new(Shared {
        token: Mutex::new(TokenFile::new(config.token_file.clone())),
        peers: config.url.iter().map(|_| Peer::default()).collect(),
        config,
        inputs: sender,
    });
    let thread = IoThread::start(|commands| shared.run(commands))?;
    Ok(Box::new(Http2Transport { thread, inputs }))
}

impl Transport for Http2Transport {
    fn execute(&mut self, command: Command) {
        self.thread.send(command);
    }

    fn inputs(&self) -> &Receiver<Input> {
        &self.inputs
    }
}

#[derive(Default)]
struct Peer {
    connection: Mutex<Option<Connection>>,
    /// The number of failed connections so far. It chooses among the addresses of a host name.
    failures: AtomicUsize,
}

/// What the tasks of the transport's thread share.
struct Shared {
    config: Arc<MbsmfConfig>,
    token: Mutex<TokenFile>,
    peers: Vec<Peer>,
    inputs: Sender<Input>,
}

impl Shared {
    fn report(&self, input: Input) {
        // The receiver outlives this thread.
        let _ = self.inputs.send(input);
    }

    async fn run(self: Arc<Self>, mut commands: UnboundedReceiver<Command>) {
        if let Some(address) = self.config.notify_listen {
            tokio::spawn(self.clone().receive_notifications(address.0));
        }
        let mut requests = BTreeMap::new();
        while let Some(command) = commands.recv().await {
            match command {
                Command::Connect { peer } => {
                    tokio::spawn(self.clone().run_connection(peer));
                }
                Command::Send { peer, id, request } => {
                    let task = tokio::spawn(self.clone().send(peer, id, request));
                    requests.insert(id, task);
                }
                Command::Cancel { id } => {
                    if let Some(task) = requests.remove(&id) {
                        task.abort();
                    }
                }
            }
            requests.retain(|_, task| !task.is_finished());
        }
    }

    async fn run_connection(self: Arc<Self>, peer: usize) {
        let result = self.connect_and_wait(peer).await;
        *lock(&self.peers[peer].connection) = None;
        match result {
            Ok(()) => self.report(Input::Closed { peer }),
            Err(why) => {
                self.peers[peer].failures.fetch_add(1, Relaxed);
                self.report(Input::ConnectionFailed { peer, why });
            }
        }
    }

    /// Connects to a peer, and returns when the connection takes no more requests.
    async fn connect_and_wait(&self, peer: usize) -> Result<(), String> {
        let url = &self.config.url[peer];
        lock(&self.token).read().map_err(|problem| problem.to_string())?;
        let tls = url.is_https.then(|| credentials::connector(&self.config)).transpose();
        let tls = tls.map_err(|problem| problem.to_string())?;
        let attempt = self.peers[peer].failures.load(Relaxed);
        let (connection, watchdog) = Connection::open(url, attempt, tls).await?;
        *lock(&self.peers[peer].connection) = Some(connection);
        self.report(Input::Connected { peer });
        watchdog.wait_for_end(Duration::from_secs(self.config.timeout_s.into())).await
    }

    async fn send(self: Arc<Self>, peer: usize, id: u64, request: Request) {
        let connection = lock(&self.peers[peer].connection).clone();
        // A connection is made only with a token, and the last good one is kept.
        let token = lock(&self.token).read().unwrap_or_default();
        let result = match connection {
            Some(connection) => {
                connection.send(request, token.as_deref().map(String::as_str)).await
            }
            None => Err(RequestError::NotProcessed),
        };
        self.report(Input::Response { id, result });
    }

    async fn receive_notifications(self: Arc<Self>, address: SocketAddr) {
        let open = || {
            credentials::acceptor(&self.config).map_err(|problem| problem.to_string())?;
            server::listen(address)
                .map_err(|error| format!("cannot open `notify_listen` {address}: {error}"))
        };
        let listener = loop {
            match open() {
                Ok(listener) => break listener,
                Err(problem) => self.report(Input::ListenerProblem(Some(problem))),
            }
            tokio::time::sleep(LISTEN_RETRY_DELAY).await;
        };
        self.report(Input::ListenerProblem(None));
        let config = self.config.clone();
        let tls = move || credentials::acceptor(&config).map_err(|problem| problem.to_string());
        let report = move |event| match event {
            ServerEvent::Request(request, _) => self.report(Input::Notification(request)),
            ServerEvent::Unreadable => self.report(Input::UnreadableNotification),
        };
        serve(listener, tls, report).await
    }
}

/// Posts JSON to a cleartext URL over a connection of its own. An error says why that failed.
pub(crate) async fn post(url: Url, body: Value) -> Result<(), String> {
    if url.is_https {
        return Err("only http URLs are supported".into());
    }
    let (connection, _watchdog) = Connection::open(&url, 0, None).await?;
    let sent = connection.send(Request::new(Method::POST, String::new(), Some(body)), None);
    let result = tokio::time::timeout(POST_TIMEOUT, sent).await.or(Err("no answer came"))?;
    match result {
        Ok(response) if response.status.is_success() => Ok(()),
        Ok(response) => Err(format!("the answer was {}", response.status)),
        Err(RequestError::NotProcessed) => Err("the peer did not accept the request".into()),
        Err(RequestError::Failed(why)) => Err(why),
    }
}
