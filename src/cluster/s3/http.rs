//! Carries the requests to S3, and fails one that has made no progress for half of the timeout.
//!
//! Every request can safely be repeated, so each failure is reported as one that is worth repeating.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use http::header::CONTENT_LENGTH;
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use tokio::time::timeout;

use super::credentials::Credentials;
use crate::runtime;

/// The progress of an upload is seen in steps of this size.
const STEP_BYTES: usize = 256 << 10;
/// Buffers on the way hide the progress of an upload's last bytes. They are first given the time that they
/// take at this rate, and twice as long after each upload that has stalled.
const HIDDEN_BYTES_PER_SEC: u32 = 1 << 20;
const MAX_HIDDEN_BYTES: u32 = 8 << 20;
const MAX_DOUBLINGS: u32 = 4;

#[derive(Clone)]
pub(super) struct Transport {
    client: reqwest::Client,
    silence: Duration,
    doublings: Arc<AtomicU32>,
    credentials: Arc<Credentials>,
}

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Transport")
    }
}

/// With every cause, since the outermost seldom says what has happened.
pub(super) fn describe(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |it| (*it).source());
    Vec::from_iter(causes.map(ToString::to_string)).join(": ")
}

fn failure(why: &str) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Request, why.into())
}

fn broken(error: reqwest::Error) -> HttpError {
    failure(&describe(&error.without_url()))
}

fn stalled() -> HttpError {
    failure("it does not answer")
}

impl Transport {
    pub fn new(client: reqwest::Client, timeout: Duration, credentials: Arc<Credentials>) -> Self {
        Self { client, silence: timeout / 2, doublings: Arc::default(), credentials }
    }

    async fn send(&self, request: HttpRequest) -> Result<reqwest::Response, HttpError> {
        let (parts, body) = request.into_parts();
        let mut request = self.client.request(parts.method, parts.uri.to_string());
        let (bytes, steps) = (body.collect().await?.to_bytes(), Arc::new(AtomicU64::new(0)));
        let len = bytes.len();
        request = request.headers(parts.headers.clone());
        if len > 0 {
            if !parts.headers.contains_key(CONTENT_LENGTH) {
                request = request.header(CONTENT_LENGTH, len);
            }
            let steps = Arc::clone(&steps);
            let step = move |at: usize| {
                steps.fetch_add(1, Relaxed);
                Ok::<Bytes, Infallible>(bytes.slice(at..len.min(at + STEP_BYTES)))
            };
            let body = stream::iter((0..len).step_by(STEP_BYTES)).map(step);
            request = request.body(reqwest::Body::wrap_stream(body));
        }
        let hidden = u32::try_from(len).map_or(MAX_HIDDEN_BYTES, |it| it.min(MAX_HIDDEN_BYTES));
        let (usual, doublings) = (
            Duration::from_secs(hidden.into()) / HIDDEN_BYTES_PER_SEC,
            self.doublings.load(Relaxed),
        );
        let (limit, is_large) = (self.silence + usual * (1 << doublings), len > STEP_BYTES);
        let (mut sent, mut seen) = (std::pin::pin!(request.send()), (0, runtime::now()));
        loop {
            if let Ok(response) = timeout(self.silence / 8, &mut sent).await {
                if is_large && response.is_ok() && runtime::elapsed(seen.1) < limit / 2 {
                    self.doublings.store(doublings.saturating_sub(1), Relaxed);
                }
                return response.map_err(broken);
            } else if steps.load(Relaxed) != seen.0 {
                seen = (steps.load(Relaxed), runtime::now());
            } else if runtime::elapsed(seen.1) >= limit {
                if is_large {
                    self.doublings.store(MAX_DOUBLINGS.min(doublings + 1), Relaxed);
                }
                return Err(stalled());
            }
        }
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = http::Response::<reqwest::Body>::from(self.send(request).await?);
        let (mut parts, body) = response.into_parts();
        match parts.status {
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                self.credentials.note_refusal();
            }
            // Other errors of the server are worth repeating, and this one is not.
            StatusCode::NOT_IMPLEMENTED => parts.status = StatusCode::METHOD_NOT_ALLOWED,
            _ => {}
        }
        let silence = self.silence;
        let next = move |mut body: reqwest::Body| async move {
            let frame = timeout(silence, body.frame()).await.map_err(|_| stalled())?;
            Ok(frame.transpose().map_err(broken)?.map(|frame| (frame, body)))
        };
        let body = StreamBody::new(stream::try_unfold(body, next).into_stream());
        Ok(HttpResponse::from_parts(parts, HttpResponseBody::new(body)))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
