use std::{error::Error, net::SocketAddr};

use axum::{Router, body::Body, extract::Request, serve::ListenerExt};
use http::{HeaderValue, Response, header::HOST};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinHandle,
};

use super::Reply;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

pub(crate) const PROTOCOLS: [Protocol; 2] = [Protocol::Http1, Protocol::Http2];

/// A router on a loopback port.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    task: JoinHandle<()>,
}

impl Server {
    pub(crate) async fn start(router: &Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        let serving = axum::serve(listener, router.clone());
        Self { address, task: tokio::spawn(async { serving.await.unwrap() }) }
    }

    pub(crate) async fn connect(&self, protocol: Protocol) -> Connection {
        Connection::open(self.address, protocol).await.unwrap()
    }

    pub(crate) async fn send(&self, protocol: Protocol, request: Request) -> Reply {
        self.connect(protocol).await.send(request).await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// One request on a connection of its own, to a server that may die.
pub(crate) async fn send_to(address: SocketAddr, request: Request) -> Result<Reply, BoxError> {
    let mut connection = Connection::open(address, Protocol::Http1).await?;
    Ok(Reply::try_read(connection.call(request).await?).await?)
}

/// Dropping a call's future closes an HTTP/1.1 connection, and resets an HTTP/2 stream.
pub(crate) enum Connection {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

impl Connection {
    pub(crate) async fn open(address: SocketAddr, protocol: Protocol) -> Result<Self, BoxError> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let io = TokioIo::new(stream);
        Ok(match protocol {
            Protocol::Http1 => {
                let (sender, connection) = http1::handshake(io).await?;
                tokio::spawn(connection);
                Self::Http1(sender)
            }
            Protocol::Http2 => {
                let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
                tokio::spawn(connection);
                Self::Http2(sender)
            }
        })
    }

    pub(crate) async fn call(&mut self, mut request: Request) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::Http1(sender) => {
                request.headers_mut().insert(HOST, HeaderValue::from_static("localhost"));
                sender.ready().await?;
                sender.send_request(request).await
            }
            Self::Http2(sender) => {
                *request.uri_mut() = format!("http://localhost{}", request.uri()).parse().unwrap();
                sender.send_request(request).await
            }
        }
    }

    pub(crate) async fn send(&mut self, request: Request) -> Reply {
        Reply::read(self.call(request).await.unwrap()).await
    }
}
