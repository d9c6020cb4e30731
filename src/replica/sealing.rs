//! Seals whatever goes into a replica: with a checksum, or with AES-256-GCM-SIV if there is a key.
//!
//! Either covers the place where the bytes are stored, so bytes that have been put elsewhere do not open.

use uuid::Uuid;

use crate::error::Result;
use crate::store::checksum;

pub(super) struct Seal(Option<cipher::Key>);

fn sum(place: &str, bytes: &[u8]) -> [u8; 8] {
    checksum::extend(checksum::extend(0, place.as_bytes()), bytes).to_le_bytes()
}

impl Seal {
    /// Each replica has a key of its own, which is derived from `secret`.
    pub fn new(secret: Option<&[u8]>, replica: Uuid) -> Result<Self> {
        secret.map(|it| cipher::Key::new(it, replica)).transpose().map(Self)
    }

    /// How much longer sealed bytes are.
    pub fn overhead(&self) -> u64 {
        if self.0.is_some() { 12 + 16 } else { 8 }
    }

    pub fn seal(&self, place: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        match &self.0 {
            Some(key) => key.seal(place, &mut bytes)?,
            None => bytes.extend(sum(place, &bytes)),
        }
        Ok(bytes)
    }

    /// It is `None` if the bytes have changed.
    pub fn open(&self, place: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        if let Some(key) = &self.0 {
            return key.open(place, sealed);
        }
        let (bytes, stored) = sealed.split_last_chunk()?;
        (sum(place, bytes) == *stored).then(|| bytes.to_vec())
    }
}

#[cfg(feature = "cluster")]
mod cipher {
    use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, Nonce, RandomizedNonceKey};
    use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

    use crate::error::{Error, Result};

    const FAILED: Error = Error::Invalid("the cipher has failed");

    pub struct Key(RandomizedNonceKey);

    impl Key {
        pub fn new(secret: &[u8], replica: uuid::Uuid) -> Result<Self> {
            let (mut key, source) =
                ([0; 32], Salt::new(HKDF_SHA256, replica.as_bytes()).extract(secret));
            let derived = source
                .expand(&[b"atomicfs replica"], &AES_256_GCM_SIV)
                .and_then(|it| it.fill(&mut key));
            derived
                .and_then(|()| RandomizedNonceKey::new(&AES_256_GCM_SIV, &key))
                .map(Self)
                .map_err(|_| FAILED)
        }

        /// The tag and then the nonce follow the bytes.
        pub fn seal(&self, place: &str, bytes: &mut Vec<u8>) -> Result<()> {
            let nonce =
                self.0.seal_in_place_append_tag(Aad::from(place), bytes).map_err(|_| FAILED)?;
            bytes.extend(nonce.as_ref());
            Ok(())
        }

        pub fn open(&self, place: &str, sealed: &[u8]) -> Option<Vec<u8>> {
            let (sealed, nonce) = sealed.split_last_chunk::<12>()?;
            let mut bytes = sealed.to_vec();
            let len =
                self.0.open_in_place(Nonce::from(nonce), Aad::from(place), &mut bytes).ok()?.len();
            bytes.truncate(len);
            Some(bytes)
        }
    }
}

#[cfg(not(feature = "cluster"))]
mod cipher {
    use crate::error::{Error, Result};

    pub enum Key {}

    impl Key {
        pub fn new(_: &[u8], _: uuid::Uuid) -> Result<Self> {
            Err(Error::Unsupported("encryption without the feature `cluster`"))
        }

        pub fn seal(&self, _: &str, _: &mut Vec<u8>) -> Result<()> {
            match *self {}
        }

        pub fn open(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
            match *self {}
        }
    }
}
