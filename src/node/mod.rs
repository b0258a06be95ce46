//! What routers and edges share.
