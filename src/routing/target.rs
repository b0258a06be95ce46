//! Which service and object a request means.
