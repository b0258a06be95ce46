//! A parsed template, and its pieces for one request.

use bytes::Bytes;

use super::expression::Expression;
use super::variable::{Request, Variable};
use crate::matching::may_climb;

#[derive(Debug)]
pub struct Template {
    pub(super) nodes: Vec<Node>,
    /// It reads a cookie or a field.
    pub is_personal: bool,
}

#[derive(Debug)]
pub(super) enum Node {
    Text(Bytes),
    Variable(Variable),
    /// Each URL is text and variables.
    Include {
        urls: Vec<Vec<Node>>,
        may_fail: bool,
    },
    /// The first branch whose test holds, or that has none.
    Choose(Vec<(Option<Expression>, Vec<Node>)>),
    Try {
        attempt: Vec<Node>,
        except: Vec<Node>,
    },
}

#[derive(Debug, PartialEq)]
pub enum Piece {
    Text(Bytes),
    Include(Include),
    Try { attempt: Vec<Piece>, except: Vec<Piece> },
}

#[derive(Debug, PartialEq)]
pub struct Include {
    /// `src`, and then `alt`.
    pub urls: Vec<String>,
    pub may_fail: bool,
}

/// One use of a template.
pub struct Expansion<'a> {
    pub request: Request<'a>,
    /// The bytes that its variables may still add.
    pub room: usize,
}

impl Template {
    /// `None` if it runs out of room.
    pub fn expand(&self, expansion: &mut Expansion) -> Option<Vec<Piece>> {
        expansion.pieces(&self.nodes)
    }
}

impl Expansion<'_> {
    fn pieces(&mut self, nodes: &[Node]) -> Option<Vec<Piece>> {
        let mut pieces = Vec::with_capacity(nodes.len());
        for node in nodes {
            match node {
                Node::Text(text) => pieces.push(Piece::Text(text.clone())),
                Node::Variable(variable) => {
                    let text = variable.as_html(&self.request);
                    self.room = self.room.checked_sub(text.len())?;
                    pieces.push(Piece::Text(text.into()));
                }
                Node::Include { urls, may_fail } => {
                    let urls: Vec<_> =
                        urls.iter().map(|url| self.url(url)).collect::<Option<_>>()?;
                    pieces.push(Piece::Include(Include {
                        urls: urls.into_iter().flatten().collect(),
                        may_fail: *may_fail,
                    }));
                }
                Node::Choose(branches) => {
                    if let Some((_, nodes)) = branches
                        .iter()
                        .find(|(test, _)| test.as_ref().is_none_or(|it| it.holds(&self.request)))
                    {
                        pieces.extend(self.pieces(nodes)?);
                    }
                }
                Node::Try { attempt, except } => pieces.push(Piece::Try {
                    attempt: self.pieces(attempt)?,
                    except: self.pieces(except)?,
                }),
            }
        }
        Some(pieces)
    }

    /// `Some(None)` if a variable could lead out of the folder that the template names.
    fn url(&mut self, parts: &[Node]) -> Option<Option<String>> {
        let (mut url, mut climbs) = (String::new(), false);
        for part in parts {
            match part {
                Node::Variable(variable) => {
                    let value = variable.as_url(&self.request);
                    self.room = self.room.checked_sub(value.len())?;
                    climbs |=
                        !url.contains('?') && (value == "." || may_climb(&format!("/{value}")));
                    url += &value;
                }
                Node::Text(text) => url += &String::from_utf8_lossy(text),
                _ => {}
            }
        }
        Some((!climbs).then_some(url))
    }
}
