//! Where bytes come from: the origin and other edges, behind one interface.
//!
//! A [`Route`] asks each in turn. Nothing here knows who is waiting.

mod backend;
mod failure;
mod feed;
mod interface;
mod interim;
mod link;
mod metrics;
mod origin;
mod overrides;
mod pace;
mod peer;
mod reply;
mod route;
mod sibling;
mod survey;
mod tree;
pub mod wire;

pub use backend::Backend;
pub use failure::Failure;
pub use feed::Feed;
pub use interface::Fetch;
pub use interim::InterimSink;
pub use metrics::{Kind, Metrics};
pub use origin::{Bucket, Outbound, Upload};
pub use overrides::Overrides;
pub use reply::{Extent, Reply};
pub use route::{Route, Upstreams};
pub use tree::Level;
pub use wire::Trail;
