//! [`Bucket`] through the `object_store` crate: S3, or a directory that all hosts have mounted.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart};
use tokio::runtime::Runtime;

use super::bucket::Bucket;
use crate::error::{Error, Result};

/// A larger object goes in chunks of this size, or of what keeps them under S3's 10,000.
const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 9000;
const PARTS_IN_FLIGHT: usize = 4;
/// A part that goes more slowly than this has stalled.
const SLOWEST_BYTES_PER_SEC: u64 = 64 << 10;
const KEYS: [(Key, &str); 3] = [
    (Key::AccessKeyId, "aws_access_key_id"),
    (Key::SecretAccessKey, "aws_secret_access_key"),
    (Key::Token, "aws_session_token"),
];

pub(super) struct Objects {
    store: Box<dyn ObjectStore>,
    runtime: Runtime,
    timeout: Duration,
    /// A server's answer can quote them.
    secrets: Vec<String>,
}

/// Adds the keys of the usual profile, unless variables have given some.
fn with_profile(mut builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
    let named = std::env::var_os("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from);
    let usual = std::env::home_dir().map(|home| home.join(".aws/credentials"));
    let path = named.or(usual.filter(|path| path.exists()));
    let Some(path) = path.filter(|_| builder.get_config_value(&Key::AccessKeyId).is_none()) else {
        return Ok(builder);
    };
    let unreadable = |why: &str| Error::Cluster(format!("{}: {why}", path.display()));
    let text = std::fs::read_to_string(&path).map_err(|error| unreadable(&error.to_string()))?;
    let mut file = configparser::ini::Ini::new();
    // The parser's own message could quote a key.
    file.read(text.trim_start_matches('\u{FEFF}').to_owned())
        .map_err(|_| unreadable("it is not a credentials file"))?;
    let profile = std::env::var("AWS_PROFILE").ok();
    for (key, name) in KEYS {
        match file.get(profile.as_deref().unwrap_or("default"), name) {
            Some(value) => builder = builder.with_config(key, value),
            None if key != Key::Token && profile.is_some() => {
                return Err(unreadable(&format!(
                    "the profile that AWS_PROFILE names has no {name}"
                )));
            }
            None => {}
        }
    }
    Ok(builder)
}

fn s3(bucket: &str, timeout: Duration) -> Result<AmazonS3Builder> {
    // It fails only if there is one already.
    #[expect(
        deprecated,
        reason = "the other provider takes minutes to build, and needs more tools"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = with_profile(AmazonS3Builder::from_env())?.with_bucket_name(bucket);
    let endpoint = builder.get_config_value(&Key::S3Endpoint);
    let endpoint = endpoint.or(builder.get_config_value(&Key::Endpoint));
    Ok(builder
        .with_allow_http(endpoint.is_some_and(|it| it.starts_with("http://")))
        // Its default would cut a long download short. Each wait has a limit of its own here.
        .with_config(Key::Client(ClientConfigKey::Timeout), "24h")
        .with_retry(RetryConfig { max_retries: 4, retry_timeout: timeout, ..Default::default() }))
}

impl Objects {
    pub fn open(url: &str, timeout: Duration) -> Result<Self> {
        let mut secrets = Vec::new();
        let store: object_store::Result<Box<dyn ObjectStore>> = match url.strip_prefix("s3://") {
            Some(rest) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let builder = s3(bucket, timeout)?;
                secrets.extend(KEYS.iter().filter_map(|(key, _)| builder.get_config_value(key)));
                secrets.retain(|it: &String| !it.is_empty());
                builder.build().map(|it| Box::new(PrefixStore::new(it, prefix)) as _)
            }
            // Making it could hide that a shared filesystem is not mounted.
            None if !std::path::Path::new(url).is_dir() => {
                return Err(Error::ObjectStore(format!("{url} is not a directory; make it first")));
            }
            None => {
                LocalFileSystem::new_with_prefix(url).map(|it| Box::new(it.with_fsync(true)) as _)
            }
        };
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name("objects").enable_all().build()?;
        let store = store.map_err(|error| explain(&secrets, &error))?;
        Ok(Self { store, runtime, timeout, secrets })
    }

    /// Waits for one step, which moves up to `bytes`.
    fn wait<T>(
        &self,
        bytes: u64,
        step: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let limit = self.timeout + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SEC);
        match self.runtime.block_on(async { tokio::time::timeout(limit, step).await }) {
            Ok(result) => result.map_err(|error| explain(&self.secrets, &error)),
            Err(_) => Err(Error::ObjectStore("it does not answer".to_owned())),
        }
    }

    fn put_parts(&self, upload: &mut WriteMultipart, bytes: &mut dyn Read, len: u64) -> Result<()> {
        let part = part_bytes(len);
        for done in (0..len.div_ceil(part)).map(|count| count * part) {
            let next = take(bytes, part.min(len - done))?;
            self.wait(part, async {
                upload.wait_for_capacity(PARTS_IN_FLIGHT).await.map(|()| upload.put(next.into()))
            })?;
        }
        Ok(())
    }
}

fn explain(secrets: &[String], error: &object_store::Error) -> Error {
    Error::ObjectStore(without_secrets(secrets, &error.to_string()))
}

/// What an error says, up to where a signature, or what was signed, could begin.
///
/// A refusal's body can repeat the whole request, so only its `Code` and `Message` are kept. Any
/// text, those included, ends at the first word that belongs to a signed request.
fn without_secrets(secrets: &[String], said: &str) -> String {
    const SIGNED: [&str; 9] = [
        "signature=",
        "signature:",
        "signature\"",
        "signatureprovided",
        "credential=",
        "authorization:",
        "aws4-hmac",
        "stringtosign",
        "security-token",
    ];
    let said = secrets.iter().fold(said.to_owned(), |text, it| text.replace(it, "<hidden>"));
    let cut = |text: &str| {
        let lower = text.to_ascii_lowercase();
        let end = SIGNED.iter().filter_map(|word| lower.find(word)).min().unwrap_or(text.len());
        Vec::from_iter(text[..end].split_whitespace()).join(" ")
    };
    let is_markup = |&(at, _): &(usize, &str)| !said[at..].starts_with("<hidden>");
    let markup = |from: usize| {
        said.match_indices('<').filter(is_markup).map(|(at, _)| at).find(|&at| at >= from)
    };
    let element = |name: &str| {
        let tag = said.find(&format!("<{name}"))?;
        let start = tag + said[tag..].find('>')? + 1;
        Some(cut(&said[start..markup(start).unwrap_or(said.len())]))
    };
    let request = cut(&said[..markup(0).unwrap_or(said.len())]);
    let request = request.trim_end_matches([' ', ':']);
    match element("Message").or_else(|| element("Code")) {
        Some(message) => format!("{message} ({request})"),
        None => request.to_owned(),
    }
}

fn part_bytes(len: u64) -> u64 {
    PART_BYTES.max(len.div_ceil(MAX_PARTS))
}

fn take(from: &mut dyn Read, len: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; usize::try_from(len).unwrap_or(usize::MAX)];
    from.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn if_there<T>(found: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match found {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => found.map(Some),
    }
}

impl Bucket for Objects {
    fn put(&self, key: &str, bytes: &mut dyn Read, len: u64) -> Result<()> {
        let path = Path::from(key);
        if len <= PART_BYTES {
            return self.wait(len, self.store.put(&path, take(bytes, len)?.into())).map(drop);
        }
        let upload = self.wait(0, self.store.put_multipart(&path))?;
        let part = usize::try_from(part_bytes(len)).unwrap_or(usize::MAX);
        let mut upload = WriteMultipart::new_with_chunk_size(upload, part);
        match self.put_parts(&mut upload, bytes, len) {
            Ok(()) => self.wait(len, upload.finish()).map(drop),
            Err(error) => {
                let _ = self.wait(0, upload.abort());
                Err(error)
            }
        }
    }

    fn get(&self, key: &str, out: &mut dyn Write) -> Result<bool> {
        let found = self.wait(0, async { if_there(self.store.get(&key.into()).await) })?;
        let Some(found) = found else { return Ok(false) };
        if let object_store::GetResultPayload::File(file, _) = &found.payload {
            let mut file = std::io::BufReader::with_capacity(256 << 10, file);
            return Ok(std::io::copy(&mut file, out).map(|_| true)?);
        }
        let mut chunks = found.into_stream();
        while let Some(chunk) = self.wait(0, async { chunks.next().await.transpose() })? {
            out.write_all(&chunk)?;
        }
        Ok(true)
    }

    fn has(&self, key: &str) -> Result<bool> {
        Ok(self.wait(0, async { if_there(self.store.head(&key.into()).await) })?.is_some())
    }

    fn delete(&self, keys: Vec<String>) -> Result<()> {
        let paths = stream::iter(keys.into_iter().map(|key| Ok(Path::from(key))));
        let _inside = self.runtime.enter();
        let mut all = self.store.delete_stream(paths.boxed());
        while self.wait(0, async { all.next().await.map(if_there).transpose() })?.is_some() {}
        Ok(())
    }

    fn list(&self, prefix: &str, visit: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        let mut all = self.store.list(Some(&prefix.into()));
        while let Some(object) = self.wait(0, async { all.next().await.transpose() })? {
            visit(object.location.as_ref())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::without_secrets;

    #[test]
    fn an_error_ends_before_anything_that_could_hold_a_signature() {
        let signed = "<StringToSign>AWS4-HMAC-SHA256 x</StringToSign><SignatureProvided>f00d";
        for (said, shown) in [
            (format!("PUT: 403: <E><Message>no KEY</Message>{signed}"), "no <hidden> (PUT: 403)"),
            (format!("PUT: <E><Message lang=\"en\">no</Message>{signed}"), "no (PUT)"),
            (format!("PUT: <E>{signed}</SignatureProvided><Message>no</Message>"), "no (PUT)"),
            (format!("PUT: <E><Code>Denied</Code>{signed}"), "Denied (PUT)"),
            (format!("PUT: <html>{signed}"), "PUT"),
            ("PUT: <E><Message>bad Signature=f00d</Message>".to_owned(), "bad (PUT)"),
            ("PUT: you sent Authorization: AWS4 f00d".to_owned(), "PUT: you sent"),
            ("GET /b?X-Amz-Signature=f00d failed".to_owned(), "GET /b?X-Amz-"),
            ("PUT: {\"signature\": \"f00d\"}".to_owned(), "PUT: {\""),
            ("PUT:\n connection refused".to_owned(), "PUT: connection refused"),
        ] {
            assert_eq!(without_secrets(&["KEY".to_owned()], &said), shown);
        }
    }
}
