//! A cursor over a record's tokens that writes what it reads, and says what it expected.

use super::values::{base64, counted, ipv4, ipv6};
use crate::zone::lexer::{Token, shown, unescaped};
use crate::zone::numbers::decimal;
use crate::zone::{Fault, Name, fault};

pub struct Fields<'a, 't> {
    pub rest: &'a [Token<'t>],
    pub origin: &'a Name,
    pub out: &'a mut Vec<u8>,
}

impl<'t> Fields<'_, 't> {
    pub fn token(&mut self, expected: &str) -> Result<Token<'t>, Fault> {
        let first = self.rest.split_off_first();
        first.copied().ok_or_else(|| fault!("a field is missing; add {expected}"))
    }

    pub fn value<T>(
        &mut self,
        expected: &str,
        read: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T, Fault> {
        let text = self.token(expected)?.text;
        read(text).ok_or_else(|| unexpected(text, expected))
    }

    /// Takes the next token only if `read` accepts it.
    pub fn optional<T>(&mut self, read: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let value = read(self.rest.first()?.text)?;
        self.rest = &self.rest[1..];
        Some(value)
    }

    pub fn put<B: AsRef<[u8]>>(
        &mut self,
        expected: &str,
        read: impl FnOnce(&[u8]) -> Option<B>,
    ) -> Result<(), Fault> {
        let bytes = self.value(expected, read)?;
        self.out.extend_from_slice(bytes.as_ref());
        Ok(())
    }

    /// Reads all remaining tokens as one, since long keys are broken anywhere.
    pub fn put_rest(
        &mut self,
        expected: &str,
        read: impl FnOnce(&[u8]) -> Option<Vec<u8>>,
    ) -> Result<(), Fault> {
        let mut text = self.token(expected)?.text.to_vec();
        text.extend(std::mem::take(&mut self.rest).iter().flat_map(|token| token.text));
        self.out.extend(read(&text).ok_or_else(|| unexpected(&text, expected))?);
        Ok(())
    }

    pub fn repeat(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        while !self.rest.is_empty() {
            read(self)?;
        }
        Ok(())
    }

    pub fn byte(&mut self) -> Result<(), Fault> {
        self.put("a number up to 255", |text| decimal(text).map(u8::to_be_bytes))
    }

    pub fn ipv4(&mut self) -> Result<(), Fault> {
        self.put("an IPv4 address", ipv4)
    }

    pub fn ipv6(&mut self) -> Result<(), Fault> {
        self.put("an IPv6 address", ipv6)
    }

    pub fn base64(&mut self) -> Result<(), Fault> {
        self.put_rest("base64", base64)
    }

    pub fn name(&mut self) -> Result<(), Fault> {
        let name = Name::parse(self.token("a name")?.text, self.origin)?;
        self.out.extend_from_slice(name.wire());
        Ok(())
    }

    pub fn text(&mut self) -> Result<(), Fault> {
        let token = self.token("a string")?;
        // Served as they stand, a word processor's quotes would break an SPF or DKIM record.
        if !token.quoted && ["“", "„"].iter().any(|mark| token.text.starts_with(mark.as_bytes()))
        {
            return Err(fault!("`{}` has a curly quote; write `\"`", shown(token.text)));
        }
        let text = unescaped(token.text)?;
        self.out.extend(counted(&text).ok_or_else(|| {
            fault!("a string has {} bytes; split it into quoted strings of at most 255", text.len())
        })?);
        Ok(())
    }
}

pub fn unexpected(text: &[u8], expected: &str) -> Fault {
    fault!("`{}` is not {expected}", shown(text))
}
