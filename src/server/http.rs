//! The HTTP endpoint: `/metrics`, `/healthz` and `/readyz`, one request a connection.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::accept::ACCEPT_RETRY;
use super::{Server, metrics};

/// A connection beyond these takes the place of the oldest, so stuck ones cannot shut out a probe.
pub const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const REQUEST_TIME: Duration = Duration::from_secs(10);

pub async fn serve(server: Arc<Server>, listeners: Vec<TcpListener>) {
    let mut answering: Vec<tokio::task::JoinHandle<_>> = Vec::new();
    loop {
        let accepted = poll_fn(|context| {
            let mut polls = listeners.iter().map(|one| one.poll_accept(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        let Ok((stream, _)) = accepted.await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        answering.retain(|task| !task.is_finished());
        if answering.len() == MAX_CONNECTIONS {
            answering.remove(0).abort();
        }
        answering.push(tokio::spawn(tokio::time::timeout(
            REQUEST_TIME,
            answer(server.clone(), stream),
        )));
        tokio::task::yield_now().await;
    }
}

/// Returns the method and the path, or `None` if this is not an HTTP request.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut bytes = Vec::with_capacity(1024);
    while bytes.len() < MAX_REQUEST_BYTES && stream.read_buf(&mut bytes).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes) {
            Ok(httparse::Status::Partial) => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                return Ok(request
                    .method
                    .zip(path)
                    .map(|(method, path)| (method.into(), path.into())));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}

async fn answer(server: Arc<Server>, mut stream: TcpStream) -> io::Result<()> {
    let request = read_request(&mut stream).await?;
    let request = request
        .as_ref()
        .map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, body) = match request {
        Some(("GET" | "HEAD", "/metrics")) => ("200 OK", metrics::render(&server)),
        Some(("GET" | "HEAD", "/readyz")) if server.is_loading() => {
            ("503 Service Unavailable", "loading\n".into())
        }
        Some(("GET" | "HEAD", "/healthz" | "/readyz")) => ("200 OK", "ok\n".into()),
        Some(("GET" | "HEAD", _)) => (
            "404 Not Found",
            "try /metrics, /healthz or /readyz\n".into(),
        ),
        Some(_) => ("405 Method Not Allowed", "use GET\n".into()),
        None => ("400 Bad Request", "not an HTTP request\n".into()),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if !matches!(request, Some(("HEAD", _))) {
        response += &body;
    }
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}
