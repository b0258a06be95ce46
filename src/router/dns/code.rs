//! Response codes.

use crate::zone::End;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Code {
    NoError = 0,
    FormErr = 1,
    ServFail = 2,
    NxDomain = 3,
    NotImp = 4,
    Refused = 5,
    YxDomain = 6,
    BadVers = 16,
    BadCookie = 23,
}

impl Code {
    pub fn of<T>(end: &End<'_, T>) -> Self {
        match end {
            End::NoName => Self::NxDomain,
            End::TooLong => Self::YxDomain,
            _ => Self::NoError,
        }
    }
}
