//! What rules have changed about one request. It travels with the request from edge to edge.

use std::time::Duration;

use crate::config::FieldEdit;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    /// Responses are shared only within a partition.
    pub partition: u64,
    pub ttl: Option<Duration>,
    /// The mark of a rule's origin, if that is the one to ask.
    pub origin: Option<u64>,
    /// Made only on the last hop. They are the same for the whole partition, so a key that the operator
    /// adds does not count as a visitor's.
    pub fields: Vec<FieldEdit>,
}
