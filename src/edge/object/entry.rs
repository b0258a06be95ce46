//! What the edge keeps in its store, and the form that it has on the disk.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderName, HeaderValue, StatusCode};

use super::packing;
use super::response::{Object, Place, Shelf, compact};
use super::version::Version;
use crate::caching::freshness::Freshness;
use crate::caching::range::SLICE;
use crate::caching::storable::Terms;
use crate::caching::time::{Time, millis};
use crate::caching::vary::{Codings, Variant, Vary};
use crate::edge::store::{DigestKey, Slices, Value};
use crate::fleet::purge::Stamp;
use crate::sys::{locate_pages, to_pages};

/// The first byte of an entry says what it is, and in which format. Any other is a miss.
const SLICE_V1: u8 = 1;
const HEAD_V1: u8 = 2;
/// How a head's encoded form starts, before its texts.
const NUMBER_BYTES: usize = 118;
const DIGEST_KEY_AT: Range<usize> = 78..94;
/// With a longer body, the head is too small a part to be worth packing.
const MAX_PACKED_BYTES: usize = 1 << 10;
/// A shorter body is as cheap to copy as to send by its pages.
pub const MIN_PROMOTED_BYTES: usize = 64 << 10;

/// What a field costs in a `HeaderMap`, beyond its text.
const FIELD_BYTES: usize = 112;
/// The allocator's share of an object's eight or so allocations.
const ALLOCATION_BYTES: usize = 160;

pub enum Entry {
    /// `family` ties an object's other variants to its first, so that they go when that does.
    Head {
        object: Arc<Object>,
        family: u64,
    },
    Slice(Bytes),
}

impl Entry {
    pub fn object(&self) -> Option<&Arc<Object>> {
        match self {
            Self::Head { object, .. } => Some(object),
            Self::Slice(_) => None,
        }
    }
}

impl Value for Entry {
    fn weight(&self) -> usize {
        let object = match self {
            Self::Head { object, .. } => object,
            Self::Slice(bytes) => return bytes.len(),
        };
        let field = |(name, value): (&HeaderName, &HeaderValue)| {
            FIELD_BYTES + name.as_str().len() + value.len()
        };
        size_of::<Object>()
            + ALLOCATION_BYTES
            + object.service.len()
            + object.key.len()
            + object.variant.values.len()
            + object.headers.iter().map(field).sum::<usize>()
            + inline(object).len()
    }

    fn encode(&self, meta: &mut Vec<u8>) -> Bytes {
        match self {
            Self::Slice(bytes) => {
                meta.put_u8(SLICE_V1);
                bytes.clone()
            }
            Self::Head { object, family } => {
                meta.put_u8(HEAD_V1);
                meta.put_u64(*family);
                write_object(object, meta);
                inline(object)
            }
        }
    }

    fn decode(mut meta: &[u8], body: Bytes) -> Option<Self> {
        match meta.try_get_u8().ok()? {
            SLICE_V1 => Some(Self::Slice(body)),
            HEAD_V1 => {
                let family = meta.try_get_u64().ok()?;
                let object = read_object(Bytes::copy_from_slice(meta), body)?;
                Some(Self::Head { object: Arc::new(object), family })
            }
            _ => None,
        }
    }

    fn pack(&self) -> Option<Box<[u8]>> {
        let (digest_key, object) = (self.digest_key(), self.object()?);
        if inline(object).len() > MAX_PACKED_BYTES {
            return None;
        }
        let (mut meta, mut packed) = (Vec::with_capacity(1024), Vec::with_capacity(1024));
        let body = self.encode(&mut meta);
        packed.put_slice(&digest_key.unwrap_or_default());
        packed.put_u16(body.len() as u16);
        packed.put_slice(&body);
        if digest_key.is_some() {
            meta[DIGEST_KEY_AT].fill(0);
        }
        let (numbers, texts) = meta.split_at(NUMBER_BYTES);
        packing::pack(numbers, texts, &mut packed)?;
        Some(packed[..].into())
    }

    fn unpack(packed: &[u8]) -> Option<Self> {
        let (digest_key, mut rest) = packed.split_first_chunk()?;
        let length = rest.try_get_u16().ok()?;
        let body = Bytes::copy_from_slice(rest.split_off(..length.into())?);
        let mut meta = packing::unpack(NUMBER_BYTES, rest)?;
        if *digest_key != DigestKey::default() {
            meta[DIGEST_KEY_AT].copy_from_slice(digest_key);
        }
        Self::decode(&meta, body)
    }

    fn promote(&self) -> Option<Self> {
        let paged = |body: &Bytes| {
            to_pages(
                Some(body)
                    .filter(|it| it.len() >= MIN_PROMOTED_BYTES && locate_pages(it).is_none())?,
            )
        };
        Some(match self {
            Self::Slice(bytes) => Self::Slice(paged(bytes)?),
            Self::Head { object, family } => {
                let body = Place::Inline(paged(&inline(object))?);
                Self::Head {
                    object: Arc::new(Object { body, ..Object::clone(object) }),
                    family: *family,
                }
            }
        })
    }

    fn digest_key(&self) -> Option<DigestKey> {
        // A peer could not use a copy that needs the origin's word each time.
        self.object().filter(|it| it.terms.freshness.is_reusable()).map(|it| it.digest_key)
    }

    fn slices(&self) -> Option<Slices> {
        let object = self.object()?;
        let count = object.length?.div_ceil(SLICE).try_into().unwrap_or(u32::MAX);
        Some(Slices { version: object.shelf()?.0, count })
    }
}

fn inline(object: &Object) -> Bytes {
    match &object.body {
        Place::Inline(bytes) => bytes.clone(),
        Place::Slices(_) => Bytes::new(),
    }
}

fn write_object(object: &Object, out: &mut Vec<u8>) {
    let Freshness { born, lifetime, while_revalidating, if_error, if_unreachable } =
        object.terms.freshness;
    out.put_u16(object.status.as_u16());
    out.put_u64(born.0);
    for span in [lifetime, while_revalidating, if_error, if_unreachable] {
        out.put_u64(millis(span));
    }
    out.put_u64(object.version.0);
    out.put_u64(object.length.unwrap_or(0));
    out.put_u64(object.shelf().unwrap_or(object.body_id).0);
    out.put_u8(object.shelf().is_some().into());
    out.put_u8(object.terms.public.into());
    out.put_u8(object.variant.codings.0);
    out.put_slice(&object.digest_key);
    out.put_slice(&object.stamp.to_bytes());
    let names = [object.service.as_bytes(), object.key.as_bytes(), &object.variant.values];
    let fields = object.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
    for text in names.into_iter().chain(fields) {
        out.put_u32(text.len() as u32);
        out.put_slice(text);
    }
}

fn read_object(mut meta: Bytes, body: Bytes) -> Option<Object> {
    let status = StatusCode::from_u16(u16::from_be_bytes(array(&mut meta)?)).ok()?;
    let mut number = || array(&mut meta).map(u64::from_be_bytes);
    let freshness = Freshness {
        born: Time(number()?),
        lifetime: Duration::from_millis(number()?),
        while_revalidating: Duration::from_millis(number()?),
        if_error: Duration::from_millis(number()?),
        if_unreachable: Duration::from_millis(number()?),
    };
    let (version, length, shelf) = (Version(number()?), number()?, Shelf(number()?));
    let [sliced, public, codings] = array(&mut meta)?;
    let (digest_key, stamp) = (array(&mut meta)?, Stamp::from_bytes(array(&mut meta)?));
    let service = str::from_utf8(&text(&mut meta)?).ok()?.into();
    let key = str::from_utf8(&text(&mut meta)?).ok()?.into();
    let variant = Variant { values: text(&mut meta)?[..].into(), codings: Codings(codings) };
    let mut fields = Vec::new();
    while meta.has_remaining() {
        let name = HeaderName::from_bytes(&text(&mut meta)?).ok()?;
        fields.push((name, HeaderValue::from_maybe_shared(text(&mut meta)?).ok()?));
    }
    let headers = compact(fields.len(), fields);
    let body = match sliced {
        0 => (body.len() as u64 == length).then_some(Place::Inline(body))?,
        _ => Place::Slices(shelf),
    };
    let vary = Vary::of_response(&headers)?.going_by(&variant);
    Some(Object {
        terms: Terms::new(status, &headers, freshness, vary, public != 0),
        length: Some(length),
        service,
        key,
        digest_key,
        status,
        headers,
        variant,
        stamp,
        version,
        body,
        // A body that was stored with its head may have no shelf.
        body_id: if shelf.0 == 0 { Shelf(fastrand::u64(..)) } else { shelf },
    })
}

fn array<const N: usize>(meta: &mut Bytes) -> Option<[u8; N]> {
    let mut array = [0; N];
    meta.try_copy_to_slice(&mut array).ok()?;
    Some(array)
}

fn text(meta: &mut Bytes) -> Option<Bytes> {
    let length = u32::from_be_bytes(array(meta)?) as usize;
    (length <= meta.len()).then(|| meta.split_to(length))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caching::fields;

    fn head(body: Place) -> Entry {
        let headers = fields(&["vary: a", "x: 1", "x: 2", "surrogate-key: red  blue"]);
        let vary = Vary::of_response(&headers).unwrap();
        let freshness =
            Freshness { born: Time(5), if_error: Duration::from_secs(7), ..Freshness::default() };
        let object = Object {
            service: "static".into(),
            key: "/a?b".into(),
            digest_key: [9; 16],
            status: StatusCode::GONE,
            variant: vary.variant(&fields(&["a: 1"])),
            terms: Terms::new(StatusCode::GONE, &headers, freshness, vary, true),
            stamp: Stamp::from_bytes([3; 24]),
            version: Version(11),
            length: Some(4),
            body_id: Shelf(6),
            headers,
            body,
        };
        Entry::Head { object: Arc::new(object), family: 8 }
    }

    #[test]
    fn a_small_head_is_packed_and_a_large_body_promoted_without_a_change() {
        let encoded = |entry: &Entry| {
            let mut meta = Vec::new();
            (entry.encode(&mut meta), meta)
        };
        let Entry::Head { object, family } = head(Place::Inline("body".into())) else {
            unreachable!()
        };
        let mut fresh = Object::clone(&object);
        fresh.terms.freshness.lifetime = Duration::from_secs(9);
        for entry in [
            Entry::Head { object, family },
            Entry::Head { object: fresh.into(), family },
            head(Place::Slices(Shelf(6))),
        ] {
            let (packed, (_, meta)) = (entry.pack().unwrap(), encoded(&entry));
            assert_eq!(
                (&meta[DIGEST_KEY_AT], &meta[NUMBER_BYTES..][..10]),
                (&[9; 16][..], &b"\0\0\0\x06static"[..])
            );
            assert_eq!(packed[..16], entry.digest_key().unwrap_or_default());
            assert_eq!(encoded(&Entry::unpack(&packed).unwrap()), encoded(&entry));
            assert!(packed.len() < meta.len() && entry.promote().is_none());
        }
        crate::sys::map_pages(4096).unwrap();
        let body = Bytes::from_iter((0..MIN_PROMOTED_BYTES).map(|at| (at % 251) as u8));
        for entry in [Entry::Slice(body.clone()), head(Place::Inline(body))] {
            let promoted = entry.promote().unwrap();
            assert!(
                encoded(&promoted) == encoded(&entry)
                    && promoted.promote().is_none()
                    && entry.pack().is_none()
            );
        }
    }

    #[test]
    fn a_head_comes_back_from_the_disk_as_it_was() {
        for entry in [head(Place::Inline("body".into())), head(Place::Slices(Shelf(6)))] {
            let mut meta = Vec::new();
            let body = entry.encode(&mut meta);
            let back = Entry::decode(&meta, body).unwrap();
            assert_eq!(format!("{:?}", back.object()), format!("{:?}", entry.object()));
            assert_eq!(back.object().unwrap().tags().collect::<Vec<_>>(), ["red", "blue"]);
        }
    }

    #[test]
    fn another_format_or_a_short_entry_is_a_miss() {
        let mut meta = Vec::new();
        let body = head(Place::Inline("body".into())).encode(&mut meta);
        assert!((0..100).all(|length| Entry::decode(&meta[..length], body.clone()).is_none()));
        assert!(Entry::decode(&meta, body.slice(1..)).is_none());
        meta[0] = 99;
        assert!(Entry::decode(&meta, body).is_none());
    }
}
