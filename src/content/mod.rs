//! What an edge reads in bodies and in URLs. No sockets and no clock.

pub mod dash;
pub mod esi;
pub mod hls;
pub mod html;
pub mod manifest;
pub mod numbering;
pub mod predictor;
pub mod steering;
