//! A private S3 bucket. A signature carries the operator's rights, so it goes only on a read of one
//! object, and the client chooses nothing about that but the name.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, HOST};
use http::{HeaderMap, Method, Request, StatusCode};

use super::credentials;
use crate::caching::conditional::NARROWING;
use crate::caching::headers::remove_where;
use crate::config::S3;
use crate::matching::may_climb;
use crate::node::http::BoxError;
use crate::text::{percent_decoded, percent_encoded_path};

pub struct Bucket {
    region: String,
    credentials: Credentials,
}

impl Bucket {
    pub fn load(s3: &S3) -> anyhow::Result<Self> {
        Ok(Self { region: s3.region.clone(), credentials: credentials::load(s3)? })
    }

    /// The path of the object that `key` names, as S3 signs it. The query stays behind, since it
    /// chooses the operation.
    pub fn path(method: &Method, key: &str) -> Result<String, StatusCode> {
        if !matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS) {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        let written = key.split('?').next().unwrap_or_default();
        let path = percent_decoded(written.as_bytes());
        // Servers tidy these away, which leaves the name of a folder or of the bucket.
        let mut segments = path.split(|byte| b"/\\".contains(byte)).skip(1);
        if may_climb(written)
            || path.iter().any(u8::is_ascii_control)
            || segments.any(|it| matches!(it.trim_ascii(), b"" | b"." | b".."))
        {
            return Err(StatusCode::NOT_FOUND);
        }
        Ok(percent_encoded_path(&path))
    }

    /// Drops the fields by which a client could ask for more than the bytes.
    pub fn screen_request(headers: &mut HeaderMap) {
        remove_where(headers, |name| {
            !(NARROWING.contains(name)
                || name.as_str().starts_with("access-control-request-")
                || matches!(
                    name.as_str(),
                    "origin" | "accept-encoding" | "user-agent" | "via" | "cdn-loop"
                ))
        });
    }

    pub fn sign(&self, request: &mut Request<()>, now: SystemTime) -> Result<(), BoxError> {
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = self.credentials.clone().into();
        let params = v4::SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name("s3")
            .time(now)
            .settings(settings)
            .build()?;
        let signed = request
            .headers()
            .iter()
            .filter(|(name, _)| *name == HOST || name.as_str().starts_with("x-amz-"));
        let signed = signed.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let signable = SignableRequest::new(
            request.method().as_str(),
            request.uri().to_string(),
            signed,
            SignableBody::Bytes(&[]),
        )?;
        let (instructions, _) = sign(signable, &params.into())?.into_parts();
        instructions.apply_to_request_http1x(request);
        Ok(())
    }

    /// Takes out what tells of the account. Returns whether the body may be shown: an error's names the
    /// bucket and may quote a token, and a success without a tag is a listing.
    pub fn screen_response(
        method: &Method,
        status: &mut StatusCode,
        headers: &mut HeaderMap,
    ) -> bool {
        let is_listing =
            *status == StatusCode::OK && !headers.contains_key(ETAG) && method != Method::OPTIONS;
        if is_listing {
            *status = StatusCode::NOT_FOUND;
        } else if status.is_redirection() && *status != StatusCode::NOT_MODIFIED {
            // It leads to another endpoint, where the client has no signature.
            *status = StatusCode::BAD_GATEWAY;
        }
        let is_shown = status.as_u16() < 400;
        remove_where(headers, |name| {
            let is_internal = ["x-amz-", "x-minio-", "x-seaweed", "seaweed"]
                .iter()
                .any(|it| name.as_str().starts_with(it));
            (is_internal && !name.as_str().starts_with("x-amz-meta-"))
                || (!is_shown && (name == CONTENT_TYPE || name == "location"))
        });
        if !is_shown {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        is_shown
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    #[test]
    fn only_a_read_of_one_object_has_a_path() {
        assert_eq!(
            Bucket::path(&Method::GET, "/a/b+c%20d%7e(é).ts?acl").unwrap(),
            "/a/b%2Bc%20d~%28%C3%A9%29.ts"
        );
        for key in [
            "/",
            "/?list-type=2",
            "//",
            "/.",
            "/%2e",
            "/%2F",
            "/a/",
            "/a/..",
            "/..%2Fb",
            "/%252e%252e/b",
            "/%5C",
            "/%20",
            "/%00",
        ] {
            assert_eq!(Bucket::path(&Method::GET, key), Err(StatusCode::NOT_FOUND), "{key}");
        }
        assert_eq!(Bucket::path(&Method::DELETE, "/a"), Err(StatusCode::METHOD_NOT_ALLOWED));
    }

    #[test]
    fn a_listing_is_not_shown_whatever_path_brought_it() {
        let (mut status, mut headers) =
            (StatusCode::OK, fields(&["content-type: application/xml", "x-amz-bucket-region: a"]));
        assert!(!Bucket::screen_response(&Method::GET, &mut status, &mut headers));
        assert_eq!((status, headers), (StatusCode::NOT_FOUND, fields(&["content-length: 0"])));
    }
}
