//! What the store keeps, and under which names.

use bytes::Bytes;

/// The size of the pieces in which large bodies are stored.
pub const SLICE_BYTES: usize = 1 << 20;

/// The name of one entry. Entries are evicted one by one, whatever object they belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// The SHA-1 of the object's cache key.
    pub object: [u8; 20],
    pub part: Part,
}

/// Which of an object's entries a [`Key`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Head,
    Variant(u64),
    /// The version keeps slices of different bodies apart.
    Slice {
        version: u64,
        index: u32,
    },
}

impl Part {
    pub(super) fn is_slice(self) -> bool {
        matches!(self, Self::Slice { .. })
    }
}

/// The slices of one body, numbered from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slices {
    pub version: u64,
    pub count: u32,
}

/// The name under which cache digests list an object.
pub type DigestKey = [u8; 16];

/// What the store needs to know of the things it keeps.
pub trait Value: Send + Sync + Sized + 'static {
    /// The heap bytes that it keeps alive, including all of any buffer that it shares.
    fn weight(&self) -> usize;

    /// Appends all but the body to `meta`, and returns the body.
    fn encode(&self, meta: &mut Vec<u8>) -> Bytes;

    /// The reverse of [`encode`](Self::encode). The bytes have passed their checksum.
    fn decode(meta: &[u8], body: Bytes) -> Option<Self>;

    /// A form that takes less memory, for while it is not in demand. It starts with its digest key, or
    /// with zeros.
    fn pack(&self) -> Option<Box<[u8]>> {
        None
    }

    /// The reverse of [`pack`](Self::pack).
    fn unpack(_packed: &[u8]) -> Option<Self> {
        None
    }

    /// The same value in a form that is cheaper to send, now that it is in demand.
    fn promote(&self) -> Option<Self> {
        None
    }

    /// What to list for it in cache digests, if anything.
    fn digest_key(&self) -> Option<DigestKey>;

    /// The slices that are of no use without it.
    fn slices(&self) -> Option<Slices>;
}

/// Where a value was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Disk,
}
