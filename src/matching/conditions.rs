//! What a rule can ask of a request.

use std::net::IpAddr;

use http::header::{COOKIE, HOST};
use http::{HeaderMap, HeaderName, Method};
use ipnet::IpNet;

use crate::geo::Territory;
use crate::pattern::Pattern;
use crate::text::percent_decoded;

/// All of them must hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Conditions {
    /// Apart, because a path has several [readings](super::Readings).
    pub paths: Option<Vec<Pattern>>,
    pub others: Vec<Condition>,
}

/// It holds if any of its entries does.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Methods(Vec<Method>),
    Cookies(Vec<PairTest>),
    Headers(Vec<FieldTest>),
    Query(Vec<PairTest>),
    Countries(Vec<Territory>),
    Networks(Vec<IpNet>),
}

/// For a cookie or a query's parameter.
#[derive(Clone, Debug, PartialEq)]
pub struct PairTest {
    pub name: Pattern,
    pub value: Pattern,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FieldTest {
    pub name: HeaderName,
    pub value: Pattern,
}

/// A request, but for its path.
pub struct Facts<'a> {
    pub method: &'a Method,
    /// Without a port. HTTP/2 and HTTP/3 do not have it among the fields.
    pub host: &'a str,
    pub query: &'a str,
    pub headers: &'a HeaderMap,
    pub client: Option<IpAddr>,
    pub territory: Option<Territory>,
}

impl Conditions {
    #[inline]
    pub fn hold(&self, path: &[u8], facts: &Facts) -> bool {
        self.paths.as_ref().is_none_or(|paths| paths.iter().any(|it| it.matches(path)))
            && self.others.iter().all(|condition| condition.holds(facts))
    }

    /// Whether these hold wherever `narrow` do. In doubt they do not.
    pub fn cover(&self, narrow: &Self) -> bool {
        let paths = self.paths.as_ref().is_none_or(|wide| {
            each_covered(wide, narrow.paths.as_deref().unwrap_or(&["/*".into()]), Pattern::covers)
        });
        paths && self.others.iter().all(|wide| narrow.others.iter().any(|it| wide.covers(it)))
    }

    pub fn territories(&self) -> impl Iterator<Item = Territory> {
        self.others
            .iter()
            .flat_map(|it| if let Condition::Countries(all) = it { &all[..] } else { &[] })
            .copied()
    }
}

impl Condition {
    fn holds(&self, facts: &Facts) -> bool {
        match self {
            Self::Methods(methods) => methods.iter().any(|method| includes(method, facts.method)),
            Self::Cookies(tests) => {
                let lines = facts.headers.get_all(COOKIE).iter();
                lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')).any(|cookie| {
                    let [name, value] = halves(cookie).map(<[u8]>::trim_ascii);
                    tests.iter().any(|test| test.passes(name, value))
                })
            }
            Self::Headers(tests) => tests.iter().any(|FieldTest { name, value }| match *name {
                HOST => value.matches(facts.host.to_ascii_lowercase().as_bytes()),
                _ => facts.headers.get_all(name).iter().any(|line| value.matches(line.as_bytes())),
            }),
            Self::Query(tests) => {
                !facts.query.is_empty()
                    && facts.query.split('&').any(|pair| {
                        let passes = |name: &[u8], value: &[u8]| {
                            tests.iter().any(|test| test.passes(name, value))
                        };
                        if !pair.contains(['%', '+']) {
                            let [name, value] = halves(pair.as_bytes());
                            return passes(name, value);
                        }
                        let [name, value] =
                            halves(pair.replace('+', " ").as_bytes()).map(percent_decoded);
                        passes(&name, &value)
                    })
            }
            Self::Countries(listed) => {
                facts.territory.is_some_and(|found| listed.iter().any(|it| it.contains(found)))
            }
            Self::Networks(networks) => {
                facts.client.is_some_and(|client| networks.iter().any(|it| it.contains(&client)))
            }
        }
    }

    fn covers(&self, narrow: &Self) -> bool {
        match (self, narrow) {
            (Self::Methods(wide), Self::Methods(narrow)) => each_covered(wide, narrow, includes),
            (Self::Cookies(wide), Self::Cookies(narrow))
            | (Self::Query(wide), Self::Query(narrow)) => each_covered(wide, narrow, |wide, it| {
                wide.name.covers(&it.name) && wide.value.covers(&it.value)
            }),
            (Self::Headers(wide), Self::Headers(narrow)) => {
                each_covered(wide, narrow, |wide, it| {
                    wide.name == it.name && wide.value.covers(&it.value)
                })
            }
            (Self::Countries(wide), Self::Countries(narrow)) => {
                each_covered(wide, narrow, |wide, it| wide.contains(*it))
            }
            (Self::Networks(wide), Self::Networks(narrow)) => {
                each_covered(wide, narrow, |wide, it| wide.contains(it))
            }
            _ => false,
        }
    }
}

impl PairTest {
    fn passes(&self, name: &[u8], value: &[u8]) -> bool {
        self.name.matches(name) && self.value.matches(value)
    }
}

/// A HEAD is answered from what a GET stored, so both must meet the same rules.
fn includes(listed: &Method, method: &Method) -> bool {
    listed == method || (listed == Method::GET && method == Method::HEAD)
}

fn halves(pair: &[u8]) -> [&[u8]; 2] {
    let mut halves = pair.splitn(2, |byte| *byte == b'=');
    [(); 2].map(|()| halves.next().unwrap_or_default())
}

fn each_covered<T>(wide: &[T], narrow: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
    narrow.iter().all(|narrow| wide.iter().any(|wide| covers(wide, narrow)))
}
