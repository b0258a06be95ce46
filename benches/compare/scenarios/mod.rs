//! What Waypost costs at scale, at rest and under strain.

mod memory;
mod open_loop;
mod overload;
mod soak;

pub use memory::{disk_index, idle_connections, idle_router, objects};
pub use overload::overload;
pub use soak::soak;
