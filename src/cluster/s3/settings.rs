//! Finds the region, the server and the keys as the AWS CLI does, through the `aws-config` crate.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use aws_config::profile::ProfileSet;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_runtime::env_config::file::{EnvConfigFileKind as Kind, EnvConfigFiles};
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use aws_types::os_shim_internal::{Env, Fs};
use aws_types::service_config::ServiceConfigKey;

use super::http::describe;
use crate::error::{Error, Result};

const METADATA_SERVICE: &str = "http://169.254.169.254";

pub(super) struct Settings {
    pub region: String,
    pub endpoint: Option<String>,
    pub client: reqwest::Client,
    pub source: Source,
}

/// What it takes to look for keys again.
pub(super) struct Source {
    files: [ProfileFile; 2],
    region: String,
    client: reqwest::Client,
}

struct ProfileFile {
    kind: Kind,
    path: Option<PathBuf>,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|it| !it.is_empty())
}

/// The daemon leaves its working directory.
fn resolve(path: &str) -> Option<PathBuf> {
    match path.strip_prefix("~/") {
        Some(rest) => env::home_dir().map(|home| home.join(rest)),
        None => std::path::absolute(path).ok(),
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::Cluster(format!("{}: {why}", path.display()))
}

impl ProfileFile {
    fn new(kind: Kind, named_by: &str, usual: &str) -> Self {
        Self { kind, path: resolve(variable(named_by).as_deref().unwrap_or(usual)) }
    }

    fn read(&self) -> Result<String> {
        let Some(path) = self.path.as_ref().filter(|it| it.exists()) else {
            return Ok(String::new());
        };
        let text = std::fs::read_to_string(path).map_err(|error| unusable(path, error))?;
        Ok(text.trim_start_matches('\u{FEFF}').to_owned())
    }
}

/// Both files as they are now. A profile that has been named must be in one of them.
async fn read_profiles(files: &[ProfileFile; 2]) -> Result<(EnvConfigFiles, ProfileSet)> {
    let paths = Vec::from_iter(files.iter().flat_map(|it| &it.path).map(|it| it.to_string_lossy()));
    let paths = paths.join(" or ");
    let mut both = EnvConfigFiles::builder();
    for file in files {
        both = both.with_contents(file.kind, file.read()?);
    }
    let both = both.build();
    let parsed = aws_config::profile::load(&Fs::real(), &Env::real(), &both, None).await;
    // The parser's own message could quote a key.
    let profiles =
        parsed.map_err(|_| Error::Cluster(format!("{paths} is not a file of AWS profiles")))?;
    match variable("AWS_PROFILE") {
        Some(name) if profiles.get_profile(&name).is_none() => Err(Error::Cluster(format!(
            "AWS_PROFILE names the profile {name:?}, which is not in {paths}"
        ))),
        _ => Ok((both, profiles)),
    }
}

fn client(ca_bundle: Option<PathBuf>, timeout: Duration) -> Result<reqwest::Client> {
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("atomicfs/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(timeout / 2)
        .pool_idle_timeout(Duration::from_secs(15));
    if let Some(path) = ca_bundle {
        let pem = std::fs::read(&path).map_err(|error| unusable(&path, error))?;
        let roots = reqwest::Certificate::from_pem_bundle(&pem).ok().filter(|it| !it.is_empty());
        let roots = roots.ok_or_else(|| unusable(&path, "the CA bundle has no PEM certificate"))?;
        builder = builder.tls_certs_only(roots);
    }
    builder.build().map_err(|error| Error::ObjectStore(describe(&error)))
}

impl Settings {
    /// It makes no request.
    pub async fn find(timeout: Duration) -> Result<Self> {
        let files = [
            ProfileFile::new(Kind::Config, "AWS_CONFIG_FILE", "~/.aws/config"),
            ProfileFile::new(
                Kind::Credentials,
                "AWS_SHARED_CREDENTIALS_FILE",
                "~/.aws/credentials",
            ),
        ];
        let profiles = read_profiles(&files).await?.1;
        let setting = |name, key| variable(name).or_else(|| profiles.get(key).map(str::to_owned));
        let region = variable("AWS_REGION").or_else(|| setting("AWS_DEFAULT_REGION", "region"));
        let region = region.unwrap_or_else(|| "us-east-1".to_owned());
        let ca_bundle = setting("AWS_CA_BUNDLE", "ca_bundle").and_then(|it| resolve(&it));
        let client = client(ca_bundle, timeout)?;
        let source = Source { files, region: region.clone(), client: client.clone() };
        let config = source.load().await?;
        let key = ServiceConfigKey::builder().service_id("S3").env("AWS_ENDPOINT_URL");
        let key = key.profile("endpoint_url").build().ok();
        let own = key.zip(config.service_config()).and_then(|(key, all)| all.load_config(key));
        let endpoint = own.or(config.endpoint_url().map(str::to_owned));
        let is_url = |it: &String| {
            reqwest::Url::parse(it).is_ok_and(|it| matches!(it.scheme(), "http" | "https"))
        };
        if !endpoint.iter().all(is_url) {
            return Err(Error::Invalid(
                "the S3 endpoint must be a URL that begins with http(s)://",
            ));
        }
        Ok(Self { region, endpoint, client, source })
    }
}

impl Source {
    /// Reads the files again. It makes no request.
    pub async fn load(&self) -> Result<SdkConfig> {
        let connector = SharedHttpConnector::new(Connector(self.client.clone()));
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .profile_files(read_profiles(&self.files).await?.0)
            .region(Region::new(self.region.clone()))
            .http_client(http_client_fn(move |_, _| connector.clone()));
        Ok(Box::pin(loader.load()).await)
    }
}

/// Carries the requests for keys, which need the same CA bundle as those to S3.
#[derive(Debug)]
struct Connector(reqwest::Client);

type AnyError = Box<dyn std::error::Error + Send + Sync>;

async fn exchange(client: reqwest::Client, request: HttpRequest) -> Result<HttpResponse, AnyError> {
    let url =
        match variable("AWS_METADATA_ENDPOINT").zip(request.uri().strip_prefix(METADATA_SERVICE)) {
            Some((server, path)) => format!("{}{path}", server.trim_end_matches('/')),
            None => request.uri().to_owned(),
        };
    let mut own = client.request(request.method().parse()?, url);
    for (name, value) in request.headers() {
        own = own.header(name, value);
    }
    let response = own.body(request.body().bytes().unwrap_or_default().to_vec()).send().await?;
    let (status, headers) = (response.status(), response.headers().clone());
    let mut answer = http::Response::new(SdkBody::from(response.bytes().await?));
    (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
    Ok(answer.try_into()?)
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let answer = exchange(self.0.clone(), request);
        HttpConnectorFuture::new(async { answer.await.map_err(ConnectorError::io) })
    }
}
