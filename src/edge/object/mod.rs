//! Responses, their variants and their slices, laid out in the store. Nothing here has a socket.

mod cache;
mod entry;
mod packing;
mod response;
mod version;

pub use cache::{Cache, Reach};
pub use entry::{Entry, MIN_PROMOTED_BYTES};
pub use response::{Object, Place, RequestFields, Shelf, prepare, tags, unrange};
pub use version::Version;
