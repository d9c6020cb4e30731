//! The settings of a member of a cluster. No message here quotes what may hold a password.

use std::path::{Path, absolute};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::internal::{ClusterOptions, ZooKeeperTls};
use serde_json::{Value, json};

use crate::cli::MountFlags;

pub const CACHE_BYTES: u64 = 10 << 30;
const AUTH_VARIABLE: &str = "ATOMICFS_ZOOKEEPER_AUTH";

pub fn of(flags: &MountFlags, refound: bool) -> Result<Option<ClusterOptions>> {
    let (zookeeper_tls, join) = (tls(flags)?, flags.join == Some(true));
    let background_uploads = flags.background_uploads == Some(true);
    ensure!(
        !(join && refound),
        "--refound founds a cluster, which --join forbids; add --join=false"
    );
    let is_follower = flags.read_only == Some(true) && flags.replica.is_some();
    let others = (flags.cache_size.is_some() && !is_follower)
        || flags.checkpoint_every.is_some()
        || flags.cluster_timeout.is_some()
        || zookeeper_tls.is_some()
        || join
        || background_uploads
        || flags.zookeeper_auth_file.is_some();
    let (zookeeper, url) = match (&flags.zookeeper, &flags.object_store) {
        (None, None) if !others && !refound => return Ok(None),
        (Some(zookeeper), Some(url)) => (zookeeper.clone(), url),
        _ => bail!("a cluster needs both --zookeeper and --object-store"),
    };
    Ok(Some(ClusterOptions {
        zookeeper,
        zookeeper_auth: auth(flags.zookeeper_auth_file.as_deref())?,
        object_store: object_store("--object-store", url.trim())?,
        timeout: flags.cluster_timeout.unwrap_or(Duration::from_secs(10)),
        cache_bytes: flags.cache_size.unwrap_or(CACHE_BYTES),
        checkpoint_every: flags.checkpoint_every.unwrap_or(10_000),
        zookeeper_tls,
        refound,
        join,
        background_uploads,
    }))
}

fn tls(flags: &MountFlags) -> Result<Option<ZooKeeperTls>> {
    let identity = match (&flags.zookeeper_cert_file, &flags.zookeeper_key_file) {
        (None, Some(_)) => bail!("--zookeeper-key-file needs --zookeeper-cert-file"),
        (None, None) => None,
        (Some(certificate), key) => {
            Some((absolute(certificate)?, absolute(key.as_ref().unwrap_or(certificate))?))
        }
    };
    let Some(ca_file) = &flags.zookeeper_ca_file else {
        ensure!(identity.is_none(), "--zookeeper-cert-file needs --zookeeper-ca-file");
        return Ok(None);
    };
    Ok(Some(ZooKeeperTls { ca_file: absolute(ca_file)?, identity }))
}

/// Whether `--object-store` is a path.
pub fn is_directory(url: &str) -> bool {
    !url.contains("://") && !url.to_lowercase().starts_with("s3:")
}

/// `flag` is what the messages call it.
pub fn object_store(flag: &str, url: &str) -> Result<String> {
    let path = match url.split_once("://").map(|(scheme, rest)| (scheme.to_lowercase(), rest)) {
        None if !is_directory(url) => {
            bail!("{flag} takes s3://BUCKET/PREFIX, with two slashes")
        }
        None => url,
        Some((scheme, path)) if scheme == "file" && path.starts_with('/') => path,
        Some((scheme, rest)) if scheme == "s3" || scheme == "s3a" => {
            let bucket = rest.split('/').next().unwrap_or_default();
            ensure!(
                !bucket.is_empty() && !bucket.contains(':') && !rest.contains(['@', '?']),
                "{flag} takes s3://BUCKET/PREFIX alone; keys go in AWS_ACCESS_KEY_ID and \
                 AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL"
            );
            return Ok(format!("s3://{}", rest.trim_end_matches('/')));
        }
        Some(_) => bail!(
            "{flag} takes s3://BUCKET/PREFIX or a directory; the address of an S3 server \
             goes in AWS_ENDPOINT_URL"
        ),
    };
    let path = crate::mounts::resolve(path.as_ref()).context(flag.to_owned())?;
    path.into_os_string()
        .into_string()
        .ok()
        .with_context(|| format!("the path of {flag} must be UTF-8"))
}

fn auth(file: Option<&Path>) -> Result<Option<String>> {
    let (source, text) = match (file, std::env::var(AUTH_VARIABLE)) {
        (Some(file), _) if !file.exists() && file.to_string_lossy().contains(':') => {
            bail!("--zookeeper-auth-file names no file; it takes one that holds USER:PASSWORD")
        }
        (Some(file), _) => {
            let source = file.display().to_string();
            (source.clone(), super::text::read(file).context(source)?)
        }
        (None, Ok(text)) => (AUTH_VARIABLE.to_owned(), text),
        (None, Err(_)) => return Ok(None),
    };
    let line = text.trim();
    let has_both = line.split_once(':').is_some_and(|it| !it.0.is_empty() && !it.1.is_empty());
    ensure!(has_both && !line.contains('\n'), "{source} must hold one line, USER:PASSWORD");
    Ok(Some(line.to_owned()))
}

/// What `--dry-run` prints.
pub fn describe(options: &ClusterOptions) -> Value {
    json!({
        "zookeeper": options.zookeeper,
        "zookeeper_auth": options.zookeeper_auth.is_some(),
        "zookeeper_tls": options.zookeeper_tls.is_some(),
        "join": options.join,
        "background_uploads": options.background_uploads,
        "object_store": options.object_store,
        "timeout_seconds": options.timeout.as_secs_f64(),
        "cache_limit_bytes": options.cache_bytes,
        "checkpoint_every": options.checkpoint_every,
    })
}
