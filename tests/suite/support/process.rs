//! Runs the `mb2u` binary as a child process, the way a user would.

use super::veth::{self, Veth};
use super::{InnerPacket, bearer, call};
use mb2u::rohc::Decompressor;
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde_json::Value;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// How long a test waits for something before it fails.
pub const TIMEOUT: Duration = Duration::from_secs(20);

/// Polls until the condition holds. Panics, quoting `what`, after [`TIMEOUT`].
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "timed out waiting for: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The exit code, standard output and standard error of a command that has finished.
pub struct CommandResult {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// One test's environment: a temporary directory and a loopback address of its own, so that tests running in parallel
/// can use the same port numbers.
pub struct Site {
    directory: tempfile::TempDir,
    /// The sidecar's IP address.
    pub ip: Ipv4Addr,
    veth: Option<Veth>,
}

impl Site {
    pub fn new() -> Self {
        Self::with(Veth::if_enabled)
    }

    /// Creates a site that never uses veth, for a test that runs no sidecar.
    pub fn on_loopback() -> Self {
        Self::with(|_| None)
    }

    fn with(veth: fn(u32) -> Option<Veth>) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let host = (std::process::id() % 0x1c00) << 10 | NEXT.fetch_add(1, Relaxed);
        let veth = veth(host);
        let ip =
            if veth.is_some() { veth::SIDECAR } else { Ipv4Addr::from_bits(0x7f80_0000 + host) };
        Self { directory: tempfile::tempdir().unwrap(), ip, veth }
    }

    /// Returns the socket address that `port` has in this site.
    pub fn at(&self, port: u16) -> SocketAddr {
        (if self.veth.is_some() { veth::host_of(port) } else { self.ip }, port).into()
    }

    fn translate(&self, config: &str) -> String {
        match self.veth {
            Some(_) => veth::translate(config),
            None => config.replace("127.0.0.1", &self.ip.to_string()),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// Writes `mb2u.toml`, replacing 127.0.0.1 with this site's address.
    pub fn configure(&self, config: &str) {
        self.write("mb2u.toml", self.translate(config));
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mb2u"));
        command.args(arguments.split_whitespace());
        if let Some(veth) = &self.veth {
            command = veth.command(env!("CARGO_BIN_EXE_mb2u"), arguments);
        }
        command.current_dir(self.directory.path()).env("STATE_DIRECTORY", self.path("state"));
        command.env_remove("RUNTIME_DIRECTORY").env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &str) -> CommandResult {
        run_to_completion(&mut self.command(arguments))
    }

    /// Runs a command, asserts that it succeeds, and returns its standard output.
    pub fn run_ok(&self, arguments: &str) -> String {
        let ran = self.run(arguments);
        assert_eq!(ran.code, 0, "mb2u {arguments}: {}", ran.err);
        ran.out
    }

    /// Starts a command with its standard output in `NAME.out` and its standard error in `NAME.log`.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Process {
        let file = |ending| File::create(self.path(&format!("{name}.{ending}"))).unwrap();
        Process(command.stdout(file("out")).stderr(file("log")).spawn().unwrap())
    }

    /// Starts the sidecar with `mb2u.toml`, and waits until its API responds.
    pub fn start(&self, flags: &str) -> Process {
        let mut process =
            self.spawn("run", &mut self.command(&format!("run --config mb2u.toml {flags}")));
        eventually("the sidecar starts", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.text("run.log"));
            self.try_request("GET", "/v1/keys", "").is_ok()
        });
        if self.veth.is_some() {
            assert_eq!(self.get("/v1/status")["io"], "xdp", "{}", self.text("run.log"));
        }
        process
    }

    /// Starts a new process that takes over from `sidecar`, and replaces `sidecar` with the new process. The old
    /// process must exit with code 0, and its log is moved to `old.log`. The new process logs to `run.log`.
    pub fn take_over(&self, sidecar: &mut Process, flags: &str) {
        fs::rename(self.path("run.log"), self.path("old.log")).unwrap();
        let mut new = self.spawn(
            "run",
            &mut self.command(&format!("run --take-over --config mb2u.toml {flags}")),
        );
        eventually("the new process is ready", || {
            assert!(new.0.try_wait().unwrap().is_none(), "{}", self.text("run.log"));
            self.text("run.log").contains(" ready ")
        });
        assert_eq!(sidecar.exit_code(), Some(0), "{}", self.text("old.log"));
        if self.veth.is_some() {
            assert_eq!(self.get("/v1/status")["io"], "xdp", "{}", self.text("run.log"));
        }
        *sidecar = new;
    }

    /// Starts the sidecar with bearer 0, call 0, and keys 1 to 4.
    pub fn start_simple(&self, bearer_extra: &str, call_extra: &str, flags: &str) -> Process {
        self.configure(&(super::keys(1..=4) + &bearer(0, bearer_extra) + &call(0, call_extra)));
        self.start(flags)
    }

    /// Binds a UDP socket to `port`, waiting until the port is free. Some tests call this only to check that the
    /// sidecar has closed the port.
    pub fn socket(&self, port: u16) -> UdpSocket {
        // Retry, because a child process that another test has forked keeps the port's previous socket open until the
        // child calls `exec`.
        let bind = || {
            let mut socket = None;
            eventually("the port is free", || {
                socket = UdpSocket::bind(self.at(port)).ok();
                socket.is_some()
            });
            socket.unwrap()
        };
        let socket =
            self.veth.as_ref().map_or_else(bind, |link| link.run_on(veth::host_of(port), bind));
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        // When running as root, this enlarges the buffer beyond the host's limit.
        let _ = setsockopt(&socket, RcvBufForce, &(32 << 20));
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    }

    /// Counts the UDP sockets that are bound to `port` on the sidecar's address.
    pub fn sockets_on(&self, port: u16, sidecar: &Process) -> usize {
        let local = format!(": {:08X}:{port:04X} ", u32::from_ne_bytes(self.ip.octets()));
        // Read the table three times, because the kernel may skip a line while other sockets open and close.
        let count = |_| {
            let table = fs::read_to_string(format!("/proc/{}/net/udp", sidecar.0.id())).unwrap();
            let lines = table.lines().filter(|line| line.contains(&local));
            let inodes = lines.map(|line| line.split_whitespace().nth(9).unwrap().to_string());
            inodes.collect::<Vec<_>>()
        };
        (0..3).flat_map(count).collect::<std::collections::BTreeSet<_>>().len()
    }

    /// Opens the mock BM-SC of bearer number `n`.
    pub fn bmsc(&self, n: u16) -> Bmsc {
        Bmsc { socket: self.socket(6000 + n), decompressor: Decompressor::new(15).unwrap() }
    }

    /// Sends an HTTP request to the control socket, and returns the connection with the response unread.
    pub fn send_request(
        &self,
        method: &str,
        path: &str,
        headers: &str,
        body: &str,
    ) -> io::Result<UnixStream> {
        let mut stream = UnixStream::connect(self.path("state/api"))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        // The sidecar may refuse the request and close the connection before all of a long body is written.
        let _ = stream.write_all(
            format!(
                "{method} {path} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .as_bytes(),
        );
        Ok(stream)
    }

    fn try_fetch(&self, method: &str, path: &str, body: &str) -> io::Result<(String, String)> {
        let mut response = Vec::new();
        let result = self.send_request(method, path, "", body)?.read_to_end(&mut response);
        let response = String::from_utf8(response).unwrap();
        let (head, body) = response
            .split_once("\r\n\r\n")
            .ok_or_else(|| result.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()))?;
        Ok((head.into(), body.into()))
    }

    /// Sends an HTTP request, and returns the head and the body of the response.
    pub fn fetch(&self, method: &str, path: &str, body: &str) -> (String, String) {
        self.try_fetch(method, path, body).unwrap()
    }

    pub fn try_request(&self, method: &str, path: &str, body: &str) -> io::Result<(u16, Value)> {
        let (head, body) = self.try_fetch(method, path, body)?;
        Ok((head[9..12].parse().unwrap(), serde_json::from_str(&body).unwrap_or(Value::Null)))
    }

    /// Sends an HTTP request. Returns the status code and the JSON body, which is null if the body is not JSON.
    pub fn request(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        self.try_request(method, path, body).unwrap()
    }

    /// Sends a PUT request, and asserts that it succeeds.
    pub fn put(&self, path: &str, body: &Value) {
        let response = self.request("PUT", path, &body.to_string());
        assert!(matches!(response.0, 200 | 201), "PUT {path}: {response:?}");
    }

    pub fn get(&self, path: &str) -> Value {
        self.request("GET", path, "").1
    }

    /// Converts a TOML table from [`bearer`] or [`call`] into a JSON body for the API.
    pub fn table_as_json(&self, table: &str) -> Value {
        toml::from_str(self.translate(table).split_once('\n').unwrap().1).unwrap()
    }

    /// Waits until the sidecar has received at least `packets` packets, and returns its status.
    pub fn status_after_packets(&self, packets: u64) -> Value {
        eventually("the packets arrive", || {
            self.get("/v1/status")["packets_in"].as_u64().unwrap() >= packets
        });
        self.get("/v1/status")
    }

    /// Returns one line per object that is set aside (configured but unavailable), with the field and the cause.
    pub fn set_aside(&self) -> Vec<String> {
        serde_json::from_value(self.get("/v1/status")["set_aside"].take()).unwrap()
    }

    /// Creates the state directory with the given format number and database contents.
    pub fn create_state_directory(&self, format: &str, database: &[u8]) {
        fs::create_dir(self.path("state")).unwrap();
        self.write("state/state.redb", database);
        self.write("state/format", format!("{format}\n"));
    }

    /// Creates a state directory as it was left by a killed mb2u of a version that used storage format 1.
    pub fn create_format_1_state(&self) {
        let packed = include_bytes!("../../data/format-1.redb.gz");
        let mut database = Vec::new();
        flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut database).unwrap();
        self.create_state_directory("1", &database);
    }

    /// Returns the paths of the sidecar's write-ahead logs in shared memory.
    pub fn shared_memory_files(&self) -> Vec<PathBuf> {
        let Ok(state) = self.path("state").metadata() else { return vec![] };
        let path =
            |name| PathBuf::from(format!("/dev/shm/mb2u-{}-{}-{name}", state.dev(), state.ino()));
        ["conversations", "unspent"].map(path).into_iter().filter(|path| path.exists()).collect()
    }

    /// Deletes the sidecar's files in shared memory, as a reboot of the host would.
    pub fn simulate_reboot(&self) {
        for path in self.shared_memory_files() {
            _ = fs::remove_file(path);
        }
    }

    /// Waits until the file `NAME.log` contains `text`.
    pub fn wait_for_log(&self, name: &str, text: &str) {
        eventually(text, || self.text(&format!("{name}.log")).contains(text));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.simulate_reboot();
    }
}

pub fn run_to_completion(command: &mut Command) -> CommandResult {
    let output = command.output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    CommandResult { code: output.status.code().unwrap(), out, err }
}

/// A child process that is killed with SIGKILL when this value is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until the process has stopped.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        waitpid(Pid::from_raw(self.0.id() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    /// Waits for the process to end. Returns its exit code, or `None` if a signal killed it.
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }

    /// Sends SIGTERM, and asserts that the process exits with code 0.
    pub fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.exit_code(), Some(0));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// An HTTP/1.1 connection to the control socket that stays open for many requests.
pub struct KeepAliveConnection(pub io::BufReader<UnixStream>);

impl KeepAliveConnection {
    pub fn to(site: &Site) -> Self {
        let stream = UnixStream::connect(site.path("state/api")).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(io::BufReader::new(stream))
    }

    pub fn write(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    pub fn request(&mut self, method: &str, path: &str, body: &str) -> (u16, Value) {
        self.write(&format!(
            "{method} {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        self.read_response()
    }

    pub fn read_response(&mut self) -> (u16, Value) {
        let lines = io::BufRead::lines(&mut self.0).map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let len = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; len.unwrap_or(0)];
        self.0.read_exact(&mut body).unwrap();
        (head[0][9..12].parse().unwrap(), serde_json::from_slice(&body).unwrap_or(Value::Null))
    }
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 4096];
    let len = uninterrupted(|| socket.recv(&mut buffer)).unwrap();
    buffer[..len].into()
}

/// Receives one datagram, and returns the address that it came from.
pub fn receive_source(socket: &UdpSocket) -> SocketAddr {
    uninterrupted(|| socket.recv_from(&mut [])).unwrap().1
}

/// Repeats a system call for as long as a signal interrupts it. The kernel never restarts a read on a socket that has a
/// timeout, and the SIGCHLD from any test's child process can interrupt any thread.
pub fn uninterrupted<T>(mut system_call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match system_call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Sets a flag when dropped, so that a thread that panics does not leave the other threads waiting.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// A mock BM-SC, which receives and decompresses one bearer's datagrams.
pub struct Bmsc {
    pub socket: UdpSocket,
    pub decompressor: Decompressor,
}

impl Bmsc {
    pub fn next(&mut self) -> InnerPacket {
        InnerPacket::read(&mut self.decompressor, 0, 0, &receive(&self.socket)).unwrap()
    }

    /// Returns the next RTP or SRTP packet, and discards any control messages that precede it.
    pub fn next_media(&mut self) -> Vec<u8> {
        std::iter::repeat_with(|| self.next()).find(InnerPacket::is_media).unwrap().payload
    }
}
