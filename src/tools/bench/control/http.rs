//! A blocking HTTP/1.1 client with a persistent connection. The client shares the machine with the
//! sidecar, so it is written to use little CPU time per request.

use super::waiting::{SIGNAL_CHECK_INTERVAL, check_for_signal, check_timeout};
use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde_json::Value;
use socket2::Socket;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Instant;

#[derive(Clone)]
pub(super) enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

impl Endpoint {
    fn connect(&self) -> io::Result<Socket> {
        let socket = match self {
            Self::Unix(path) => Socket::from(UnixStream::connect(path)?),
            Self::Tcp(address) => Socket::from(TcpStream::connect(address)?),
        };
        socket.set_read_timeout(Some(SIGNAL_CHECK_INTERVAL))?;
        socket.set_write_timeout(Some(SIGNAL_CHECK_INTERVAL))?;
        Ok(socket)
    }
}

/// A request. It serializes as an entry of `/v1/batch`.
#[derive(Serialize)]
pub(super) struct Request {
    pub method: &'static str,
    pub path: String,
    /// The body. A string is sent as XML (a listening report), null means no body, and any other
    /// value is sent as JSON.
    pub body: Value,
}

impl Request {
    pub fn new(method: &'static str, path: impl Into<String>, body: Value) -> Self {
        Self { method, path: path.into(), body }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new("GET", path, Value::Null)
    }
}

pub(super) struct Response {
    pub status: u16,
    pub body: Vec<u8>,
}

impl Response {
    /// Whether the request succeeded. Status 202 does not count, since it means that the change has
    /// not been applied.
    pub fn is_success(&self) -> bool {
        matches!(self.status, 200 | 201 | 204)
    }

    pub fn ensure_success(&self, method: &str, path: &str) -> Result<()> {
        if !self.is_success() {
            let reason: String = String::from_utf8_lossy(&self.body).chars().take(500).collect();
            bail!("{method} {path} was answered with status {}: {reason}", self.status);
        }
        Ok(())
    }

    /// Parses the body as JSON. Returns null for a response without a body.
    pub fn json(&self) -> Result<Value> {
        if self.body.is_empty() {
            return Ok(Value::Null);
        }
        serde_json::from_slice(&self.body).context("the response is not JSON")
    }
}

/// An HTTP client that connects on its first request, and reconnects after a failure.
pub(super) struct Client {
    endpoint: Endpoint,
    connection: Option<Connection>,
}

impl Client {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self { endpoint: endpoint.clone(), connection: None }
    }

    /// Sends a request, and returns the JSON body of the response. Fails unless the status shows
    /// success.
    pub fn send_for_json(&mut self, request: &Request) -> Result<Value> {
        let response = self.send(request)?;
        response.ensure_success(request.method, &request.path)?;
        response.json()
    }

    /// Sends one `GET`, and returns whether it succeeded.
    pub fn can_get(&mut self, path: &str) -> bool {
        self.send(&Request::get(path)).is_ok_and(|response| response.is_success())
    }

    /// Sends a request, and returns the response whatever its status.
    pub fn send(&mut self, request: &Request) -> Result<Response> {
        let Request { method, path, body } = request;
        match body {
            Value::Null => self.send_text(method, path, "application/json", ""),
            Value::String(xml) => self.send_text(method, path, "application/xml", xml),
            json => self.send_text(method, path, "application/json", &json.to_string()),
        }
    }

    pub fn send_text(
        &mut self,
        method: &str,
        path: &str,
        content_type: &str,
        body: &str,
    ) -> Result<Response> {
        check_for_signal()?;
        let message = format!(
            "{method} {path} HTTP/1.1\r\nhost: localhost\r\ncontent-type: {content_type}\r\n\
             content-length: {}\r\n\r\n{body}",
            body.len()
        );
        self.exchange(message.as_bytes()).with_context(|| format!("{method} {path} failed"))
    }

    fn exchange(&mut self, message: &[u8]) -> Result<Response> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::new(self.endpoint.connect()?),
        };
        connection.request_start = Instant::now();
        connection.write(message)?;
        let response = connection.read_response()?;
        self.connection = Some(connection);
        Ok(response)
    }
}

struct Connection {
    socket: Socket,
    /// The bytes that have been received but not yet parsed.
    input: Vec<u8>,
    request_start: Instant,
}

impl Connection {
    fn new(socket: Socket) -> Self {
        Self { socket, input: Vec::new(), request_start: Instant::now() }
    }

    /// Repeats a read or a write until it has transferred some bytes, and returns their number.
    fn transfer(&self, mut attempt: impl FnMut(&Socket) -> io::Result<usize>) -> Result<usize> {
        loop {
            match attempt(&self.socket) {
                Ok(0) => bail!("the server closed the connection"),
                Ok(length) => return Ok(length),
                Err(error) if is_retryable(&error) => {
                    check_timeout(self.request_start, "a response")?
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn write(&self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let written = self.transfer(|mut socket| socket.write(bytes))?;
            bytes = &bytes[written..];
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<()> {
        let mut buffer = [0; 16 << 10];
        let length = self.transfer(|mut socket| socket.read(&mut buffer))?;
        self.input.extend_from_slice(&buffer[..length]);
        Ok(())
    }

    fn read_bytes(&mut self, length: usize) -> Result<Vec<u8>> {
        while self.input.len() < length {
            self.receive()?;
        }
        Ok(self.input.drain(..length).collect())
    }

    /// Reads one line, and returns it in lower case and without the line ending.
    fn read_line(&mut self) -> Result<String> {
        loop {
            if let Some(end) = self.input.iter().position(|&byte| byte == b'\n') {
                let line = self.read_bytes(end + 1)?;
                return Ok(String::from_utf8_lossy(&line).trim_end().to_ascii_lowercase());
            }
            self.receive()?;
        }
    }

    fn read_response(&mut self) -> Result<Response> {
        let status_line = self.read_line()?;
        let status = status_line.split(' ').nth(1).and_then(|code| code.parse().ok());
        let status =
            status.with_context(|| format!("{status_line:?} is not an HTTP status line"))?;
        let mut length = 0;
        let mut is_chunked = false;
        loop {
            let line = self.read_line()?;
            // The empty line after the headers has no colon.
            let Some((name, value)) = line.split_once(':') else { break };
            match name {
                "content-length" => length = value.trim().parse()?,
                "transfer-encoding" => is_chunked = value.contains("chunked"),
                _ => {}
            }
        }
        let body = if is_chunked { self.read_chunks()? } else { self.read_bytes(length)? };
        Ok(Response { status, body })
    }

    /// Reads a body in the chunked transfer coding (RFC 9112 7.1).
    fn read_chunks(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let length = usize::from_str_radix(&self.read_line()?, 16)?;
            body.extend(self.read_bytes(length)?);
            let rest_of_line = self.read_line()?;
            ensure!(rest_of_line.is_empty(), "a chunk of the response is malformed");
            if length == 0 {
                return Ok(body);
            }
        }
    }
}

/// Whether a read or a write only timed out or was interrupted, and should be retried.
pub(super) fn is_retryable(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
