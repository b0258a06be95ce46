//! How one edge asks another for an object: a GET with the client's fields, and a few of our own.
//!
//! The response is the stored one, or the range of it that was asked for, with a [`Label`]. Any
//! response without one is a refusal.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri};

use super::failure::Failure;
use super::overrides::Overrides;
use super::tree::Level;
use crate::caching::headers::{remove_hop_by_hop, remove_where, whole_number};
use crate::caching::time::millis;
use crate::config::FieldEdit;
use crate::config::{FromText, Name};
use crate::edge::object::Version;
use crate::fleet::purge::SEEN_HEADER;

/// The service's name and the key follow.
const OBJECT_PATH: &str = "/v1/object/";
pub const PING_PATH: &str = "/v1/ping";

const LEVEL: HeaderName = HeaderName::from_static("waypost-level");
const VERSION: HeaderName = HeaderName::from_static("waypost-version");
/// In milliseconds: `Age` would lose up to a second at each hop.
const AGE: HeaderName = HeaderName::from_static("waypost-age");
const TRAIL: HeaderName = HeaderName::from_static("waypost-trail");
const DETOUR: HeaderName = HeaderName::from_static("waypost-detour");
const TTL: HeaderName = HeaderName::from_static("waypost-ttl");
const ORIGIN: HeaderName = HeaderName::from_static("waypost-origin");
/// One line for each, as `name:value`.
const FIELD: HeaderName = HeaderName::from_static("waypost-field");
const UNSHARED: HeaderName = HeaderName::from_static("waypost-unshared");

#[derive(Debug, PartialEq)]
pub struct Question<'a> {
    pub service: &'a str,
    pub key: &'a str,
    pub level: Level,
    /// The version of the asker's stale copy. If it is still the one, the answer is a 304 that has
    /// all the stored fields.
    pub has: Option<Version>,
    /// The asker cannot reach the origin, and asks this edge to go straight there.
    pub detour: bool,
    pub overrides: Option<Overrides>,
    pub trail: Option<Trail>,
}

/// The way by which a request has come up a key's tree.
#[derive(Clone, Debug, PartialEq)]
pub struct Trail {
    /// The edge whose client asked.
    pub taker: Name,
    /// The edge that asks.
    pub child: Name,
}

/// What a peer says of its response.
#[derive(Debug, PartialEq)]
pub enum Label {
    Shared {
        version: Version,
        age: Duration,
    },
    /// The origin's response to this very request, and for no other.
    Unshared,
}

/// Whether a field is one of the fleet's own, which neither clients nor origins may send or see.
pub fn is_internal(name: &HeaderName) -> bool {
    name.as_str().starts_with("waypost-")
}

pub fn is_question(uri: &Uri) -> bool {
    uri.path().starts_with(OBJECT_PATH)
}

impl<'a> Question<'a> {
    /// `seen` says which purges the asker has applied.
    pub fn write(
        &self,
        mut headers: HeaderMap,
        seen: HeaderValue,
    ) -> Result<Request<Bytes>, Failure> {
        headers.insert(SEEN_HEADER, seen);
        headers.insert(LEVEL, self.level.0.into());
        if let Some(version) = self.has {
            headers.insert(VERSION, version.0.into());
        }
        if let Some(Trail { taker, child }) = &self.trail {
            headers.extend(
                HeaderValue::try_from(format!("{taker} {child}")).ok().map(|it| (TRAIL, it)),
            );
        }
        if self.detour {
            headers.insert(DETOUR, 1.into());
        }
        // In the service's name, so that an edge which knows no partitions refuses.
        let mut partition = String::new();
        if let Some(overrides) = &self.overrides {
            partition = format!("~{}", overrides.partition);
            headers.extend(overrides.ttl.map(|ttl| (TTL, millis(ttl).into())));
            headers.extend(overrides.origin.map(|mark| (ORIGIN, mark.into())));
            for FieldEdit { name, value } in &overrides.fields {
                let line =
                    HeaderValue::try_from([name.as_ref(), &b":"[..], value.as_bytes()].concat());
                headers.append(FIELD, line.map_err(|error| Failure::connection(&error))?);
            }
        }
        let mut request = Request::new(Bytes::new());
        *request.uri_mut() =
            Uri::try_from([OBJECT_PATH, self.service, &partition, self.key].concat())
                .map_err(|error| Failure::connection(&error))?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Leaves in `headers` what the origin is to be sent.
    pub fn take(uri: &'a Uri, headers: &mut HeaderMap) -> Option<Self> {
        let rest = uri.path_and_query()?.as_str().strip_prefix(OBJECT_PATH)?;
        let (service, key) = rest.split_at(rest.find('/')?);
        let level = Level(number(headers, &LEVEL)?.try_into().ok()?);
        let has = number(headers, &VERSION).map(Version);
        let detour = headers.contains_key(DETOUR);
        let trail = headers.get(TRAIL).and_then(|names| {
            let (taker, child) = names.to_str().ok()?.split_once(' ')?;
            Some(Trail { taker: Name::from_text(taker)?, child: Name::from_text(child)? })
        });
        let (service, overrides) = match service.split_once('~') {
            Some((service, partition)) => (service, Some(read_overrides(partition, headers)?)),
            None => (service, None),
        };
        remove_where(headers, |name| is_internal(name) || name == http::header::HOST);
        Some(Self { service, key, level, has, detour, overrides, trail })
    }
}

impl Label {
    pub fn write(&self, headers: &mut HeaderMap) {
        match self {
            Self::Shared { version, age } => {
                headers.insert(VERSION, version.0.into());
                headers.insert(AGE, millis(*age).into());
            }
            Self::Unshared => drop(headers.insert(UNSHARED, 1.into())),
        }
    }

    /// Leaves in `headers` what the origin sent.
    pub fn take(headers: &mut HeaderMap) -> Option<Self> {
        let label = match number(headers, &VERSION).zip(number(headers, &AGE)) {
            Some((version, age)) => {
                Self::Shared { version: Version(version), age: Duration::from_millis(age) }
            }
            None => headers.contains_key(UNSHARED).then_some(Self::Unshared)?,
        };
        remove_hop_by_hop(headers);
        remove_where(headers, is_internal);
        Some(label)
    }
}

fn read_overrides(partition: &str, headers: &HeaderMap) -> Option<Overrides> {
    let edit = |line: &HeaderValue| {
        let (name, value) =
            line.as_bytes().split_at(line.as_bytes().iter().position(|byte| *byte == b':')?);
        Some(FieldEdit { name: name.try_into().ok()?, value: value[1..].try_into().ok()? })
    };
    Some(Overrides {
        partition: partition.parse().ok()?,
        ttl: number(headers, &TTL).map(Duration::from_millis),
        origin: number(headers, &ORIGIN),
        fields: headers.get_all(FIELD).iter().map(edit).collect::<Option<_>>()?,
    })
}

fn number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    whole_number(headers.get(name)?.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    #[test]
    fn a_question_arrives_with_its_key_and_the_clients_fields_as_they_were() {
        let has = Some(Version(u64::MAX));
        let edit =
            |value| FieldEdit { name: http::header::FROM, value: HeaderValue::from_static(value) };
        let overrides = Some(Overrides {
            partition: u64::MAX,
            ttl: Some(Duration::ZERO),
            origin: Some(3),
            fields: vec![edit("a: b"), edit("")],
        });
        let question = Question {
            trail: Name::from_text("a").map(|it| Trail { taker: it.clone(), child: it }),
            service: "s",
            key: "//a%2Fb;c?d=/&d",
            level: Level(7),
            has,
            detour: true,
            overrides,
        };
        let request = question.write(fields(&["a: 1"]), 0.into()).unwrap();
        let mut head = request.into_parts().0;
        assert_eq!(Question::take(&head.uri, &mut head.headers), Some(question));
        assert_eq!(head.headers, fields(&["a: 1"]));
    }

    #[test]
    fn a_response_without_a_label_is_a_refusal() {
        let shared = Label::Shared { version: Version(3), age: Duration::from_millis(1500) };
        for label in [shared, Label::Unshared] {
            let mut headers = fields(&["a: 1"]);
            label.write(&mut headers);
            assert_eq!(Label::take(&mut headers), Some(label));
            assert_eq!((Label::take(&mut headers), headers), (None, fields(&["a: 1"])));
        }
    }
}
