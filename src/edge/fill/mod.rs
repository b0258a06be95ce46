//! One transfer from upstream, shared by every request that needs its bytes.
//!
//! A fill is a task of its own, so it outlives the request that began it. It keeps its last slices
//! in a window and goes at the pace of its fastest reader. Slower readers take what has left the
//! window from the store, or failing that from a fill of their own.

mod context;
mod cursor;
mod head;
mod history;
mod progress;
mod pump;
mod reader;
mod registry;
mod relay;
mod request;
mod rescue;
mod start;
mod transfer;
mod window;

pub use cursor::Excerpt;
pub use progress::Head;
pub use reader::{Reader, Supplier};
pub use registry::Admission;
pub use request::{CacheRequest, Requester};
pub use start::{Fills, Refusal, Waiter};
pub use transfer::{Fill, Follow, Own};
