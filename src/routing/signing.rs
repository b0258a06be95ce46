//! Signed URLs: a token in the query or the path that grants one URL, or a folder, until a time.
//!
//! A token is `EXPIRY.SCOPE.MAC`. SCOPE is 0 for one URL, or the length of the path prefix that it
//! covers. MAC is HMAC-SHA-256, in unpadded base64url, of the lines that [`message`] writes.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use data_encoding::BASE64URL_NOPAD;
use ring::hmac;

use crate::matching::may_climb;
use crate::text;

/// Names the token, as a query parameter or as the path's first segment.
pub const TOKEN_NAME: &str = "wp_token";
const MIN_KEY_CHARS: usize = 32;

/// A service's keys. The first signs, and any verifies.
pub struct Keys(Vec<hmac::Key>);

/// How much of a service a token opens.
#[derive(Debug, Clone, Copy)]
pub enum Grant<'a> {
    /// The object with this key.
    Object(&'a str),
    /// Every path that starts with this.
    Prefix(&'a str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this service takes signed URLs only")]
    Unsigned,
    #[error("the signature does not fit this URL")]
    Invalid,
    #[error("this signed URL has expired")]
    Expired,
}

impl Keys {
    /// `None` for a service with no key files, which is open to all.
    pub fn load(files: &[PathBuf]) -> anyhow::Result<Option<Self>> {
        let read = |file: &PathBuf| {
            let text = text::read(file, 4096)
                .with_context(|| format!("cannot read the signing key {}", file.display()))?;
            ensure!(
                text.trim().chars().count() >= MIN_KEY_CHARS,
                "the signing key {} has fewer than {MIN_KEY_CHARS} characters; \
                 make one with `openssl rand -hex 32`",
                file.display()
            );
            Ok(hmac::Key::new(hmac::HMAC_SHA256, text.trim().as_bytes()))
        };
        let keys = files.iter().map(read).collect::<anyhow::Result<Vec<_>>>()?;
        Ok((!keys.is_empty()).then_some(Self(keys)))
    }

    /// `expiry` is in Unix seconds.
    pub fn sign(&self, service: &str, grant: Grant, expiry: u64) -> String {
        let mac = hmac::sign(&self.0[0], message(service, grant, expiry).as_bytes());
        let scope = match grant {
            Grant::Object(_) => 0,
            Grant::Prefix(prefix) => prefix.len(),
        };
        format!("{expiry}.{scope}.{}", BASE64URL_NOPAD.encode(mac.as_ref()))
    }

    pub fn verify(
        &self,
        token: Option<&str>,
        service: &str,
        key: &str,
        now: u64,
    ) -> Result<(), Refusal> {
        let token = token.ok_or(Refusal::Unsigned)?;
        match self.expiry_of(token, service, key) {
            None => Err(Refusal::Invalid),
            Some(expiry) if now >= expiry => Err(Refusal::Expired),
            Some(_) => Ok(()),
        }
    }

    fn expiry_of(&self, token: &str, service: &str, key: &str) -> Option<u64> {
        let (expiry, rest) = token.split_once('.')?;
        let (scope, mac) = rest.split_once('.')?;
        let (expiry, mac) = (expiry.parse().ok()?, BASE64URL_NOPAD.decode(mac.as_bytes()).ok()?);
        let path = key.split_once('?').map_or(key, |(path, _)| path);
        let grant = match scope.parse().ok()? {
            0 => Grant::Object(key),
            _ if may_climb(path) => return None,
            length => Grant::Prefix(path.get(..length)?),
        };
        let message = message(service, grant, expiry);
        self.0
            .iter()
            .any(|key| hmac::verify(key, message.as_bytes(), &mac).is_ok())
            .then_some(expiry)
    }
}

fn message(service: &str, grant: Grant, expiry: u64) -> String {
    let (kind, text) = match grant {
        Grant::Object(key) => ("url", key),
        Grant::Prefix(prefix) => ("prefix", prefix),
    };
    format!("waypost1\n{service}\n{expiry}\n{kind}\n{text}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(secrets: &[&str]) -> Keys {
        Keys(secrets.iter().map(|s| hmac::Key::new(hmac::HMAC_SHA256, s.as_bytes())).collect())
    }

    #[test]
    fn a_token_opens_one_object_of_one_service_until_it_expires() {
        let keys = keys(&["k"]);
        let token = keys.sign("video", Grant::Object("/a?v=1"), 100);
        let verify = |service, key, now| keys.verify(Some(&token), service, key, now);
        assert_eq!(verify("video", "/a?v=1", 99), Ok(()));
        assert_eq!(verify("video", "/a?v=1", 100), Err(Refusal::Expired));
        assert_eq!(verify("video", "/a?v=2", 99), Err(Refusal::Invalid));
        assert_eq!(verify("other", "/a?v=1", 99), Err(Refusal::Invalid));
        assert_eq!(keys.verify(None, "video", "/a", 99), Err(Refusal::Unsigned));
    }

    #[test]
    fn no_part_of_a_token_can_be_changed() {
        let keys = keys(&["k"]);
        let token = keys.sign("video", Grant::Object("/a"), 100);
        for forged in [token.replacen("100", "900", 1), token.replacen(".0.", ".2.", 1)] {
            assert_eq!(keys.verify(Some(&forged), "video", "/a", 1), Err(Refusal::Invalid));
        }
    }

    #[test]
    fn a_prefix_token_cannot_climb_out_of_its_folder() {
        let keys = keys(&["k"]);
        let token = keys.sign("video", Grant::Prefix("/a/"), 100);
        let opens = |key| keys.verify(Some(&token), "video", key, 1).is_ok();
        assert!(["/a/1.ts", "/a/b/2..ts?x=../", "/a/..hidden"].into_iter().all(opens));
        let outside =
            ["/b/1", "/a", "/a/../b", "/a/%2E%2e%2Fb", "/a/..;/b", "/a/%252e%252e/b", "/a/..\\b"];
        assert!(!outside.into_iter().any(opens));
    }

    #[test]
    fn both_keys_are_valid_during_a_rotation() {
        let token = keys(&["old"]).sign("video", Grant::Object("/a"), 100);
        assert_eq!(keys(&["new", "old"]).verify(Some(&token), "video", "/a", 1), Ok(()));
        assert_eq!(keys(&["new"]).verify(Some(&token), "video", "/a", 1), Err(Refusal::Invalid));
    }
}
