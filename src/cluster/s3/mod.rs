//! [`Bucket`] through the `object_store` crate: S3, or a directory that all hosts have mounted.
//!
//! That crate backs off and repeats a request until the timeout. What is added here is giving up on a
//! request that [makes no progress](http), going on with a long download, and [renewing keys](credentials).

mod credentials;
mod http;
mod secrets;
mod settings;

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, GetOptions, GetRange, MultipartUpload, ObjectStore, ObjectStoreExt, PutMode,
    PutPayload, RetryConfig,
};
use tokio::runtime::Runtime;

use self::credentials::Credentials;
use self::http::Transport;
use self::secrets::without_secrets;
use self::settings::Settings;
use super::bucket::{Bucket, Portion};
use crate::error::{Error, Result};

/// A larger object goes in parts of this size, or of what keeps them under S3's 10,000.
const PART_BYTES: u64 = 16 << 20;
const MAX_PARTS: u64 = 9000;
/// A shared directory that takes bytes more slowly than this has stalled.
const SLOWEST_BYTES_PER_SEC: u64 = 64 << 10;

type Answer<T> = object_store::Result<T>;

pub(super) struct Client {
    store: Box<dyn ObjectStore>,
    /// It is `None` for a directory.
    s3: Option<S3>,
    runtime: Runtime,
    timeout: Duration,
}

struct S3 {
    credentials: Arc<Credentials>,
    /// The same store, which deletes each object with a request of its own.
    one_by_one: Box<dyn ObjectStore>,
    lacks_bulk_delete: AtomicBool,
}

async fn open_s3(place: &str, timeout: Duration) -> Result<(Box<dyn ObjectStore>, S3)> {
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let (mut builder, settings) = (AmazonS3Builder::from_env(), Settings::find(timeout).await?);
    let credentials = Arc::new(Credentials::new(settings.source, timeout));
    if let Some(endpoint) = settings.endpoint {
        builder = builder.with_config(Key::S3Endpoint, endpoint);
    }
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(25),
        max_backoff: timeout / 8,
        base: 3.0,
    };
    let builder = builder
        .with_bucket_name(bucket)
        .with_region(settings.region)
        .with_credentials(Arc::clone(&credentials) as _)
        .with_http_connector(Transport::new(settings.client, timeout, Arc::clone(&credentials)))
        .with_retry(RetryConfig { backoff, max_retries: usize::MAX, retry_timeout: timeout });
    let build = |builder: AmazonS3Builder| match builder.build() {
        Ok(store) => Ok(Box::new(PrefixStore::new(store, prefix))),
        Err(error) => Err(Error::ObjectStore(without_secrets(&[], &error.to_string()))),
    };
    let one_by_one = build(builder.clone().with_disable_bulk_delete(true))?;
    Ok((build(builder)?, S3 { credentials, one_by_one, lacks_bulk_delete: false.into() }))
}

impl Client {
    pub fn open(url: &str, timeout: Duration) -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name("objects").enable_all().build()?;
        if let Some(place) = url.strip_prefix("s3://") {
            let (store, s3) = runtime.block_on(open_s3(place, timeout))?;
            return Ok(Self { store, s3: Some(s3), runtime, timeout });
        }
        // Making it could hide that a shared filesystem is not mounted.
        if !std::path::Path::new(url).is_dir() {
            return Err(Error::ObjectStore(format!("{url} is not a directory; make it first")));
        }
        let store = LocalFileSystem::new_with_prefix(url)
            .map_err(|error| Error::ObjectStore(error.to_string()))?;
        let store = Box::new(store.with_fsync(true).with_automatic_cleanup(true));
        Ok(Self { store, s3: None, runtime, timeout })
    }

    /// Waits for one step, which moves up to `bytes`.
    fn wait<T>(&self, bytes: u64, step: impl Future<Output = Answer<T>>) -> Result<T> {
        let answer = if self.s3.is_some() {
            self.runtime.block_on(step)
        } else {
            let limit = self.timeout + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SEC);
            let answer = self.runtime.block_on(async { tokio::time::timeout(limit, step).await });
            answer.map_err(|_| Error::ObjectStore("it does not answer".to_owned()))?
        };
        answer.map_err(|error| {
            let secrets = self.s3.as_ref().map(|it| it.credentials.secrets()).unwrap_or_default();
            Error::ObjectStore(without_secrets(&secrets, &error.to_string()))
        })
    }

    /// Does `work`, and once more if its keys were refused and there are newer ones.
    fn with_keys<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let Some(S3 { credentials, .. }) = &self.s3 else { return work() };
        let used = credentials.generation();
        match work() {
            Err(Error::ObjectStore(_)) if self.runtime.block_on(credentials.renew(used)) => work(),
            result => result,
        }
    }

    fn put_parts(
        &self,
        upload: &mut dyn MultipartUpload,
        bytes: &mut dyn Read,
        len: u64,
    ) -> Result<()> {
        let part = PART_BYTES.max(len.div_ceil(MAX_PARTS));
        for done in (0..len.div_ceil(part)).map(|count| count * part) {
            let next = take(bytes, part.min(len - done))?;
            self.wait(part, async { upload.put_part(next).await })?;
        }
        self.wait(len, upload.complete()).map(drop)
    }

    /// Makes one request. `rest` becomes what has not arrived, so that another can go on from there.
    fn get_some(&self, key: &Path, rest: &mut Portion, out: &mut dyn Write) -> Result<bool> {
        let range = match rest.clone() {
            Portion::All => None,
            Portion::Range(range) => Some(GetRange::Bounded(range)),
            Portion::Last(len) => Some(GetRange::Suffix(len)),
        };
        let options = GetOptions { range, ..GetOptions::default() };
        let found = self.wait(0, async { if_there(self.store.get_opts(key, options).await) });
        let found = match (found, &*rest) {
            // A range of an object that is too short for it is refused.
            (Err(error), Portion::Range(range)) if self.is_shorter(key, range.start, &error) => {
                return Ok(true);
            }
            (found, _) => found?,
        };
        let Some(found) = found else { return Ok(false) };
        let mut range = found.range.clone();
        let mut chunks = found.into_stream();
        while let Some(chunk) = self.wait(0, async { chunks.next().await.transpose() })? {
            out.write_all(&chunk)?;
            range.start += chunk.len() as u64;
            *rest = Portion::Range(range.clone());
        }
        Ok(true)
    }

    fn is_shorter(&self, key: &Path, len: u64, error: &Error) -> bool {
        (self.s3.is_none() || error.to_string().contains("416 Range"))
            && self.wait(0, self.store.head(key)).is_ok_and(|it| it.size <= len)
    }

    fn delete_from(&self, store: &dyn ObjectStore, keys: &[String]) -> Result<()> {
        self.with_keys(|| {
            let paths = Vec::from_iter(keys.iter().map(|key| Ok(Path::from(key.as_str()))));
            let _inside = self.runtime.enter();
            let mut all = store.delete_stream(stream::iter(paths).boxed());
            while self.wait(0, async { all.next().await.map(if_there).transpose() })?.is_some() {}
            Ok(())
        })
    }
}

fn take(from: &mut dyn Read, len: u64) -> Result<PutPayload> {
    let mut bytes = vec![0; usize::try_from(len).unwrap_or(usize::MAX)];
    from.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

fn if_there<T>(found: Answer<T>) -> Answer<Option<T>> {
    match found {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => found.map(Some),
    }
}

impl Bucket for Client {
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        let path = Path::from(key);
        if len <= PART_BYTES {
            let bytes = take(bytes, len)?;
            return self
                .with_keys(|| self.wait(len, self.store.put(&path, bytes.clone())))
                .map(drop);
        }
        let mut upload = self.with_keys(|| self.wait(0, self.store.put_multipart(&path)))?;
        self.put_parts(&mut *upload, bytes, len).inspect_err(|_| drop(self.wait(0, upload.abort())))
    }

    fn get(&self, key: &str, mut rest: Portion, out: &mut dyn Write) -> Result<bool> {
        let key = Path::from(key);
        loop {
            let before = rest.clone();
            match (self.with_keys(|| self.get_some(&key, &mut rest, out)), &rest) {
                (Err(Error::ObjectStore(_)), Portion::Range(left)) if left.is_empty() => {
                    return Ok(true);
                }
                // The timeout counts from the last progress.
                (Err(Error::ObjectStore(_)), _) if rest != before => {}
                (result, _) => return result,
            }
        }
    }

    fn put_new(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        use object_store::Error::{AlreadyExists, Precondition};
        let (path, len, bytes) =
            (Path::from(key), bytes.len() as u64, PutPayload::from(bytes.to_vec()));
        let put = || async {
            match self.store.put_opts(&path, bytes.clone(), PutMode::Create.into()).await {
                Err(AlreadyExists { .. } | Precondition { .. }) => Ok(false),
                other => other.map(|_| true),
            }
        };
        self.with_keys(|| self.wait(len, put()))
    }

    fn has(&self, key: &str) -> Result<bool> {
        let head = || self.wait(0, async { if_there(self.store.head(&key.into()).await) });
        Ok(self.with_keys(head)?.is_some())
    }

    fn delete(&self, keys: Vec<String>) -> Result<()> {
        let Some(s3) = &self.s3 else { return self.delete_from(&*self.store, &keys) };
        if !s3.lacks_bulk_delete.load(Ordering::Relaxed)
            && self.delete_from(&*self.store, &keys).is_ok()
        {
            return Ok(());
        }
        self.delete_from(&*s3.one_by_one, &keys)?;
        s3.lacks_bulk_delete.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        self.with_keys(|| {
            let mut all = self.store.list(Some(&prefix.into()));
            while let Some(object) = self.wait(0, async { all.next().await.transpose() })? {
                visit(object.location.as_ref())?;
            }
            Ok(())
        })
    }
}
