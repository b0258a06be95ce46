//! Reads a template. All that is not ESI stays as it is, byte for byte.

use bytes::Bytes;
use memchr::memmem;

use super::expression::Expression;
use super::template::{Node, Template};
use super::variable::Variable;

const MAX_NESTING: usize = 16;
const MAX_NODES: usize = 50_000;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line} of an ESI template: {problem}")]
pub struct Error {
    line: usize,
    problem: &'static str,
}

pub fn parse(text: &Bytes) -> Result<Template, Error> {
    let mut parser = Parser { text, at: 0, is_personal: false, is_in_comment: false, nodes: 0 };
    let nodes = parser.block(None, 0);
    let line = || 1 + memchr::memchr_iter(b'\n', &text[..parser.at]).count();
    Ok(Template {
        nodes: nodes.map_err(|problem| Error { line: line(), problem })?,
        is_personal: parser.is_personal,
    })
}

type Parsed<T> = Result<T, &'static str>;

struct Parser<'a> {
    text: &'a Bytes,
    at: usize,
    is_personal: bool,
    /// Within `<!--esi` and `-->`.
    is_in_comment: bool,
    nodes: usize,
}

struct Tag<'a> {
    name: &'a [u8],
    attributes: Vec<(&'a [u8], &'a [u8])>,
    is_end: bool,
    is_empty: bool,
}

impl<'a> Parser<'a> {
    /// Up to the end tag of `element`. Variables count only within an element.
    fn block(&mut self, element: Option<&[u8]>, depth: usize) -> Parsed<Vec<Node>> {
        let mut nodes = Vec::new();
        while let Some(tag) = self.next_tag(&mut nodes, element.is_some())? {
            match tag.name {
                name if tag.is_end && Some(name) == element => return Ok(nodes),
                b"include" | b"comment" if tag.is_end => {}
                _ if tag.is_end => return Err("this end tag closes nothing"),
                b"include" => nodes.push(self.include(&tag)?),
                b"comment" => {}
                b"remove" if tag.is_empty => {}
                b"remove" => {
                    self.at += memmem::find(self.rest(), b"</esi:remove>")
                        .ok_or("<esi:remove> is not closed")?
                        + b"</esi:remove>".len()
                }
                b"vars" => nodes.extend(self.content(&tag, depth)?),
                b"choose" => nodes.push(self.choose(&tag, depth)?),
                b"try" => {
                    let mut blocks = self
                        .branches(&tag, depth)?
                        .into_iter()
                        .map(|(tag, nodes)| (tag.name, nodes));
                    match (blocks.next(), blocks.next().unwrap_or((b"except", Vec::new()))) {
                        (Some((b"attempt", attempt)), (b"except", except)) => {
                            nodes.push(Node::Try { attempt, except })
                        }
                        _ => {
                            return Err(
                                "<esi:try> holds an <esi:attempt>, and then an <esi:except>",
                            );
                        }
                    }
                }
                _ => {
                    return Err(
                        "this element is unknown here; use include, remove, comment, vars, choose or try",
                    );
                }
            }
        }
        if element.is_some() { Err("an element is not closed") } else { Ok(nodes) }
    }

    fn content(&mut self, tag: &Tag, depth: usize) -> Parsed<Vec<Node>> {
        match depth {
            _ if tag.is_empty => Ok(Vec::new()),
            MAX_NESTING => Err("elements are nested more than 16 deep"),
            _ => self.block(Some(tag.name), depth + 1),
        }
    }

    /// The elements within `outer`. Text between them is dropped.
    fn branches(&mut self, outer: &Tag, depth: usize) -> Parsed<Vec<(Tag<'a>, Vec<Node>)>> {
        let mut branches = Vec::new();
        if outer.is_empty {
            return Ok(branches);
        }
        loop {
            match self.next_tag(&mut Vec::new(), false)?.ok_or("an element is not closed")? {
                tag if tag.is_end && tag.name == outer.name => break,
                tag if tag.name == b"comment" => {}
                tag => {
                    let nodes = self.content(&tag, depth)?;
                    branches.push((tag, nodes));
                }
            }
        }
        Ok(branches)
    }

    fn choose(&mut self, tag: &Tag, depth: usize) -> Parsed<Node> {
        let branches = self.branches(tag, depth)?.into_iter().map(|(tag, nodes)| match tag.name {
            b"when" => {
                let (test, is_personal) = tag
                    .attribute(b"test")
                    .and_then(|it| Expression::parse(&it))
                    .ok_or("the `test` of an <esi:when> cannot be read")?;
                self.is_personal |= is_personal;
                Ok((Some(test), nodes))
            }
            b"otherwise" => Ok((None, nodes)),
            _ => Err("<esi:choose> holds only <esi:when> and <esi:otherwise>"),
        });
        Ok(Node::Choose(branches.collect::<Parsed<_>>()?))
    }

    fn include(&mut self, tag: &Tag) -> Parsed<Node> {
        let mut urls = Vec::new();
        for url in [tag.attribute(b"src").ok_or("<esi:include> needs a `src`")?]
            .into_iter()
            .chain(tag.attribute(b"alt"))
        {
            let mut parts = Vec::new();
            self.push_text(&mut parts, url.into(), true)?;
            urls.push(parts);
        }
        Ok(Node::Include {
            urls,
            may_fail: tag.attribute(b"onerror").is_some_and(|it| it == b"continue"),
        })
    }

    /// Adds what comes before it to `nodes`.
    fn next_tag(&mut self, nodes: &mut Vec<Node>, has_variables: bool) -> Parsed<Option<Tag<'a>>> {
        let mut start = self.at;
        loop {
            let next = if self.is_in_comment {
                memchr::memchr2(b'<', b'-', self.rest())
            } else {
                memchr::memchr(b'<', self.rest())
            };
            self.at += next.unwrap_or(self.rest().len());
            let (rest, marker) =
                (self.rest(), if self.is_in_comment { &b"-->"[..] } else { b"<!--esi" });
            if rest.is_empty()
                || rest.starts_with(marker)
                || rest.starts_with(b"<esi:")
                || rest.starts_with(b"</esi:")
            {
                self.push_text(nodes, self.text.slice(start..self.at), has_variables)?;
                if !rest.starts_with(marker) {
                    return (!rest.is_empty())
                        .then(|| {
                            self.tag().ok_or("this tag is malformed; quote each attribute's value")
                        })
                        .transpose();
                }
                (self.at, self.is_in_comment) = (self.at + marker.len(), !self.is_in_comment);
                start = self.at;
            } else {
                let opaque = [(&b"<!--"[..], &b"-->"[..]), (b"<![CDATA[", b"]]>")]
                    .into_iter()
                    .find(|(open, _)| rest.starts_with(open));
                self.at += opaque.map_or(1, |(_, close)| {
                    memmem::find(rest, close).map_or(rest.len(), |at| at + close.len())
                });
            }
        }
    }

    fn push_text(&mut self, nodes: &mut Vec<Node>, text: Bytes, has_variables: bool) -> Parsed<()> {
        let (mut start, before) = (0, nodes.len());
        for at in memmem::find_iter(if has_variables { &text } else { &[] }, b"$(").take(MAX_NODES)
        {
            if at >= start
                && let Some((variable, rest)) = Variable::parse(&text[at..])
            {
                self.is_personal |= variable.is_personal();
                nodes.extend([Node::Text(text.slice(start..at)), Node::Variable(variable)]);
                start = text.len() - rest.len();
            }
        }
        nodes.extend((start < text.len()).then(|| Node::Text(text.slice(start..))));
        self.nodes += 1 + nodes.len() - before;
        if self.nodes > MAX_NODES { Err("it has more than 50,000 parts") } else { Ok(()) }
    }

    fn tag(&mut self) -> Option<Tag<'a>> {
        let name = |text: &'a [u8]| {
            text.split_at(
                text.iter()
                    .take_while(|byte| byte.is_ascii_alphanumeric() || b"-:_".contains(byte))
                    .count(),
            )
        };
        let is_end = self.rest().starts_with(b"</");
        let (element, mut rest) = name(&self.rest()[b"<esi:".len() + usize::from(is_end)..]);
        let mut attributes = Vec::new();
        loop {
            rest = rest.trim_ascii_start();
            if let Some(after) = rest.strip_prefix(b">").or(rest.strip_prefix(b"/>")) {
                self.at = self.text.len() - after.len();
                return Some(Tag { name: element, attributes, is_end, is_empty: rest[0] == b'/' });
            }
            let (attribute, after) = name(rest);
            let (quote, value) = after
                .trim_ascii_start()
                .strip_prefix(b"=")?
                .trim_ascii_start()
                .split_first()
                .filter(|(quote, _)| b"'\"".contains(quote))?;
            let end = memchr::memchr(*quote, value)?;
            attributes.push((attribute, &value[..end]));
            rest = &value[end + 1..];
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }
}

impl Tag<'_> {
    fn attribute(&self, name: &[u8]) -> Option<Vec<u8>> {
        let (_, value) = self.attributes.iter().find(|(known, _)| *known == name)?;
        let entities =
            [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
        Some(
            entities
                .iter()
                .fold(String::from_utf8_lossy(value).into_owned(), |text, (entity, it)| {
                    text.replace(entity, it)
                })
                .into(),
        )
    }
}
