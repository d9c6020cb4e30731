//! Keeps the keys for S3, and gets new ones before they expire and after they have been refused.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;

use super::http::describe;
use super::settings::Source;
use crate::runtime::{self, Mutex};

/// Keys that give no time at which they expire may still have been replaced in their file.
const REREAD_AFTER: Duration = Duration::from_secs(300);
/// It looks for keys at most this often.
const PAUSE: Duration = Duration::from_millis(500);
const SECRETS_KEPT: usize = 12;

pub(super) struct Credentials {
    source: Source,
    timeout: Duration,
    /// Held while new keys are fetched, so that only one request does that.
    state: tokio::sync::Mutex<State>,
    /// Counts the keys that there have been.
    generation: AtomicU64,
    is_refused: AtomicBool,
    /// A server's answer can quote them.
    secrets: Mutex<Vec<String>>,
}

#[derive(Default)]
struct State {
    keys: Option<Keys>,
    /// When it last looked, and what went wrong then.
    looked: Option<(SystemTime, Option<String>)>,
}

struct Keys {
    value: Arc<AwsCredential>,
    renewal: SystemTime,
    expiry: Option<SystemTime>,
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Credentials")
    }
}

impl Credentials {
    pub fn new(source: Source, timeout: Duration) -> Self {
        Self {
            source,
            timeout,
            state: tokio::sync::Mutex::default(),
            generation: 0.into(),
            is_refused: false.into(),
            secrets: Mutex::default(),
        }
    }

    pub fn secrets(&self) -> Vec<String> {
        self.secrets.lock().clone()
    }

    /// The number of the keys that the next request will have, unless they are renewed first.
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed).max(1)
    }

    pub fn note_refusal(&self) {
        self.is_refused.store(true, Relaxed);
    }

    /// Follows a failure. Says whether there are newer keys than the `used` ones.
    pub async fn renew(&self, used: u64) -> bool {
        let mut state = self.state.lock().await;
        if self.is_refused.swap(false, Relaxed) && self.generation() == used {
            let since =
                state.looked.as_ref().and_then(|it| runtime::wall_time().duration_since(it.0).ok());
            tokio::time::sleep(PAUSE.saturating_sub(since.unwrap_or(PAUSE))).await;
            self.look(&mut state).await;
        }
        self.generation() != used
    }

    async fn fetch(&self) -> Result<aws_credential_types::Credentials, String> {
        let config = self.source.load().await.map_err(|error| error.to_string())?;
        let provider = config.credentials_provider().ok_or("there is no source of keys")?;
        match tokio::time::timeout(self.timeout, provider.provide_credentials()).await {
            Ok(Ok(keys)) => Ok(keys),
            Ok(Err(CredentialsError::CredentialsNotLoaded(_))) => Err(
                "no keys for S3 were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
                    .to_owned(),
            ),
            Ok(Err(error)) => Err(format!("the keys for S3 cannot be had: {}", describe(&error))),
            Err(_) => Err("the source of the keys for S3 does not answer".to_owned()),
        }
    }

    async fn look(&self, state: &mut State) {
        let (found, now) = (Box::pin(self.fetch()).await, runtime::wall_time());
        state.looked = Some((now, found.as_ref().err().cloned()));
        let Ok(found) = found else {
            // The old keys go on serving while they last, and are not held up by a look each time.
            return state.keys.iter_mut().for_each(|it| it.renewal = now + 3 * self.timeout);
        };
        let value = Arc::new(AwsCredential {
            key_id: found.access_key_id().to_owned(),
            secret_key: found.secret_access_key().to_owned(),
            token: found.session_token().map(str::to_owned),
        });
        if state.keys.as_ref().is_none_or(|old| old.value != value) {
            self.generation.fetch_add(1, Relaxed);
            let new = [&value.key_id, &value.secret_key].into_iter().chain(&value.token);
            let mut secrets = self.secrets.lock();
            secrets.splice(..0, new.filter(|it| !it.is_empty()).cloned());
            secrets.truncate(SECRETS_KEPT);
        }
        let left = found.expiry().map(|it| it.duration_since(now).unwrap_or_default());
        let renewal =
            now + left.map_or(REREAD_AFTER, |it| (it / 2).max(it.saturating_sub(REREAD_AFTER)));
        state.keys = Some(Keys { value, renewal, expiry: found.expiry() });
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let (mut state, now) = (self.state.lock().await, runtime::wall_time());
        let lasts = |keys: &&Keys| keys.expiry.is_none_or(|expiry| now < expiry);
        let is_due = state.keys.as_ref().filter(lasts).is_none_or(|it| now >= it.renewal);
        let has_just_looked =
            state.looked.as_ref().is_some_and(|it| (it.0..it.0 + PAUSE).contains(&now));
        if is_due && !has_just_looked {
            self.look(&mut state).await;
        }
        let problem = state.looked.as_ref().and_then(|it| it.1.clone());
        let keys = state.keys.as_ref().filter(|it| lasts(it) || problem.is_none());
        keys.map(|it| Arc::clone(&it.value)).ok_or_else(|| object_store::Error::Generic {
            store: "S3",
            source: problem.unwrap_or_default().into(),
        })
    }
}
