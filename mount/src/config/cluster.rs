//! The settings of a member of a cluster. No message here quotes what may hold a password.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use atomicfs_engine::internal::ClusterOptions;
use serde_json::{Value, json};

use crate::cli::MountFlags;

const AUTH_VARIABLE: &str = "ATOMICFS_ZOOKEEPER_AUTH";

pub fn of(flags: &MountFlags, refound: bool) -> Result<Option<ClusterOptions>> {
    let others = [flags.cache_size, flags.checkpoint_every].iter().any(Option::is_some)
        || flags.cluster_timeout.is_some()
        || flags.zookeeper_auth_file.is_some();
    let (zookeeper, url) = match (&flags.zookeeper, &flags.object_store) {
        (None, None) if !others && !refound => return Ok(None),
        (Some(zookeeper), Some(url)) => (zookeeper.clone(), url),
        _ => bail!("a cluster needs both --zookeeper and --object-store"),
    };
    Ok(Some(ClusterOptions {
        zookeeper,
        zookeeper_auth: auth(flags.zookeeper_auth_file.as_deref())?,
        object_store: object_store(url.trim())?,
        timeout: flags.cluster_timeout.unwrap_or(Duration::from_secs(10)),
        cache_bytes: flags.cache_size.unwrap_or(10 << 30),
        checkpoint_every: flags.checkpoint_every.unwrap_or(10_000),
        refound,
    }))
}

/// Whether `--object-store` is a path.
pub fn is_directory(url: &str) -> bool {
    !url.contains("://") && !url.to_lowercase().starts_with("s3:")
}

fn object_store(url: &str) -> Result<String> {
    let path = match url.split_once("://").map(|(scheme, rest)| (scheme.to_lowercase(), rest)) {
        None if !is_directory(url) => {
            bail!("--object-store takes s3://BUCKET/PREFIX, with two slashes")
        }
        None => url,
        Some((scheme, path)) if scheme == "file" && path.starts_with('/') => path,
        Some((scheme, rest)) if scheme == "s3" || scheme == "s3a" => {
            let bucket = rest.split('/').next().unwrap_or_default();
            ensure!(
                !bucket.is_empty() && !bucket.contains(':') && !rest.contains(['@', '?']),
                "--object-store takes s3://BUCKET/PREFIX alone; keys go in AWS_ACCESS_KEY_ID and \
                 AWS_SECRET_ACCESS_KEY, and a server in AWS_ENDPOINT_URL"
            );
            return Ok(format!("s3://{}", rest.trim_end_matches('/')));
        }
        Some(_) => bail!(
            "--object-store takes s3://BUCKET/PREFIX or a directory; the address of an S3 server \
             goes in AWS_ENDPOINT_URL"
        ),
    };
    let path = crate::mounts::resolve(path.as_ref()).context("--object-store")?;
    path.into_os_string().into_string().ok().context("the path of --object-store must be UTF-8")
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
        "object_store": options.object_store,
        "timeout_seconds": options.timeout.as_secs_f64(),
        "cache_limit_bytes": options.cache_bytes,
        "checkpoint_every": options.checkpoint_every,
    })
}
