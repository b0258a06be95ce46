//! Which other edge holds an object.
