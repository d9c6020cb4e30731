//! `--metrics-listen`: the metrics over HTTP. It answers one `GET` on each connection, within
//! limits of size and time, on a few threads of its own.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::fuse::Server;

const THREADS: usize = 4;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

type Shared = Arc<RwLock<Option<Arc<Server>>>>;

/// Dropping it lets go of the server, so that the catalog can close.
pub struct Endpoint(Shared);

impl Endpoint {
    pub fn start(listener: &TcpListener, server: &Arc<Server>) -> io::Result<Self> {
        let endpoint = Self(Arc::new(RwLock::new(Some(Arc::clone(server)))));
        for _ in 0..THREADS {
            let (listener, server) = (listener.try_clone()?, Arc::clone(&endpoint.0));
            thread::Builder::new().name("metrics".to_owned()).spawn(move || {
                for connection in listener.incoming() {
                    if let Err(error) = connection.and_then(|it| answer(it, &server)) {
                        tracing::debug!(%error, "a request for metrics failed");
                        // Without a free descriptor, `accept` fails at once.
                        thread::sleep(Duration::from_millis(10));
                    }
                }
            })?;
        }
        Ok(endpoint)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.0.write().take();
    }
}

/// The method and the path, or `None` for something that is not a request.
fn read_request(connection: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (deadline, mut bytes, mut len) = (Instant::now() + TIMEOUT, [0; MAX_REQUEST_BYTES], 0);
    loop {
        connection.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let more = connection.read(&mut bytes[len..])?;
        len += more;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..len]) {
            Ok(httparse::Status::Partial) if more > 0 && len < bytes.len() => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|it| it.split('?').next());
                return Ok(request.method.map(Into::into).zip(path.map(Into::into)));
            }
            _ => return Ok(None),
        }
    }
}

fn answer(mut connection: TcpStream, server: &Shared) -> io::Result<()> {
    let (request, mut body) = (read_request(&mut connection)?, Vec::new());
    let status = match request.as_ref().map(|(method, path)| (&**method, &**path)) {
        Some(("GET" | "HEAD", "/metrics")) => {
            match server.read().as_ref().map(|it| it.write_metrics(&mut body)) {
                Some(Ok(())) => "200 OK",
                _ => "503 Service Unavailable",
            }
        }
        Some(("GET" | "HEAD", _)) => "404 Not Found",
        Some(_) => "405 Method Not Allowed",
        None => "400 Bad Request",
    };
    if status != "200 OK" {
        body = format!("{status}; this serves GET /metrics\n").into();
    }
    let mut all = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Allow: GET, HEAD\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    )
    .into_bytes();
    if request.is_none_or(|(method, _)| method != "HEAD") {
        all.append(&mut body);
    }
    connection.set_write_timeout(Some(TIMEOUT))?;
    connection.write_all(&all)
}
