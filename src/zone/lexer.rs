//! Splits a zone file into entries, and entries into tokens (RFC 1035, section 5.1).

use super::numbers::decimal;
use super::{Fault, fault};

pub struct Lexer<'t> {
    rest: &'t [u8],
    line: u32,
    entry_line: u32,
    comment: &'t [u8],
    is_cut: bool,
}

impl<'t> Lexer<'t> {
    pub fn new(text: &'t [u8]) -> Self {
        Self { rest: text, line: 1, entry_line: 1, comment: &[], is_cut: false }
    }

    /// The line on which the last entry started.
    pub fn entry_line(&self) -> u32 {
        self.entry_line
    }

    /// The last comment of the last entry, and whether it starts in the middle of a word.
    pub fn comment(&self) -> (&'t [u8], bool) {
        (self.comment, self.is_cut)
    }

    /// Replaces `tokens` with those of the next entry that has any. `None` at the end of the text.
    pub fn entry(&mut self, tokens: &mut Vec<Token<'t>>) -> Result<Option<Start>, Fault> {
        tokens.clear();
        while let Some(&first) = self.rest.first() {
            (self.entry_line, self.comment, self.is_cut) = (self.line, &[], false);
            self.logical_line(tokens)?;
            if !tokens.is_empty() {
                return Ok(Some(if is_blank(first) { Start::Indented } else { Start::Margin }));
            }
        }
        Ok(None)
    }

    fn logical_line(&mut self, tokens: &mut Vec<Token<'t>>) -> Result<(), Fault> {
        let mut depth = 0_usize;
        while let Some((&byte, after)) = self.rest.split_first() {
            match byte {
                b'\n' | b'(' | b')' => self.rest = after,
                b';' => {
                    self.comment = self.take(|byte| byte == b'\n', false);
                }
                b'"' => {
                    self.rest = after;
                    let text = self.take(|byte| matches!(byte, b'"' | b'\n'), true);
                    self.rest = self.rest.strip_prefix(b"\"").ok_or_else(|| {
                        fault!("a quoted string is not closed on its line; add the closing `\"`")
                    })?;
                    tokens.push(Token { text, quoted: true });
                }
                _ if is_blank(byte) => self.rest = after,
                _ => {
                    let text = self.take(|byte| is_blank(byte) || b"\n();\"".contains(&byte), true);
                    tokens.push(Token { text, quoted: false });
                    self.is_cut |= self.rest.starts_with(b";");
                }
            }
            match byte {
                b'(' => depth += 1,
                b')' if depth == 0 => return Err(fault!("a `)` has no `(` before it; remove it")),
                b')' => depth -= 1,
                b'\n' => {
                    self.line += 1;
                    if depth == 0 {
                        break;
                    }
                }
                _ => {}
            }
            if tokens.len() > MAX_TOKENS {
                return Err(fault!("the entry has over {MAX_TOKENS} fields; is a `)` missing?"));
            }
        }
        if depth == 0 { Ok(()) } else { Err(fault!("a `(` is never closed; add the `)`")) }
    }

    fn take(&mut self, ends: impl Fn(u8) -> bool, escapes: bool) -> &'t [u8] {
        let mut length = 0;
        while let Some(&byte) = self.rest.get(length).filter(|&&byte| !ends(byte)) {
            length += 1;
            if let (true, b'\\', Some(&next)) = (escapes, byte, self.rest.get(length)) {
                self.line += u32::from(next == b'\n');
                length += 1;
            }
        }
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }
}

/// More than any record's 65,535 bytes can be written with.
const MAX_TOKENS: usize = 140_000;

/// An indented entry has no owner of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Margin,
    Indented,
}

/// A field without its quotes. Escapes are still in it, since `\.` means more to a name than `.`.
#[derive(Clone, Copy, Debug)]
pub struct Token<'t> {
    pub text: &'t [u8],
    pub quoted: bool,
}

/// A byte of a token, and whether a backslash took away its special meaning.
#[derive(Clone, Copy)]
pub enum Escaped {
    Plain(u8),
    Literal(u8),
}

impl Escaped {
    pub fn value(self) -> u8 {
        let (Self::Plain(byte) | Self::Literal(byte)) = self;
        byte
    }
}

pub fn unescape(text: &[u8]) -> impl Iterator<Item = Result<Escaped, Fault>> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let (byte, length) = match rest {
            [] => return None,
            [b'\\', b'0'..=b'9', ..] => (rest.get(1..4).and_then(decimal).map(Escaped::Literal), 4),
            [b'\\', after @ ..] => (after.first().copied().map(Escaped::Literal), 2),
            [byte, ..] => (Some(Escaped::Plain(*byte)), 1),
        };
        rest = rest.get(length..).unwrap_or_default();
        Some(byte.ok_or_else(|| {
            fault!("`{}` has a bad escape; write `\\000` to `\\255`, or `\\\\`", shown(text))
        }))
    })
}

pub fn unescaped(text: &[u8]) -> Result<Vec<u8>, Fault> {
    unescape(text).map(|byte| byte.map(Escaped::value)).collect()
}

/// A token for a message: short, and with nothing in it that is invisible or moves the cursor.
pub fn shown(text: &[u8]) -> String {
    const MAX: usize = 80;
    let mut shown = String::new();
    for character in String::from_utf8_lossy(&text[..text.len().min(MAX)]).chars() {
        match character {
            ' '..='~' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown + if text.len() > MAX { "..." } else { "" }
}

/// With the form feed of old printers, and the end-of-file mark of DOS.
fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | 0x0C | 0x1A)
}
