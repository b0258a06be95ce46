//! Reads one TOML table key by key, remembering where each value stands.
//!
//! The keys that a reader asks for are the valid ones: any other is refused when it returns.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::fault::{At, Fault, suggest};
use super::values::Value;

/// Entries of one kind. Ids are 16 bits wide.
const MAX_ENTRIES: usize = 50_000;

pub struct Table<'a> {
    entries: Option<&'a DeTable<'a>>,
    span: Range<usize>,
    folder: &'a Path,
    asked: Vec<&'static str>,
}

type Read<T> = Result<T, Fault>;

impl<'a> Table<'a> {
    pub fn parse<T>(
        text: &str,
        folder: &Path,
        read: impl FnOnce(&mut Table) -> Read<T>,
    ) -> Read<T> {
        let document = DeTable::parse(text).map_err(|error| {
            let fix = "the file is TOML: text goes in straight quotes, and a key appears once";
            Fault::new(error.span().unwrap_or_default(), error.message(), fix)
        })?;
        Table::run(Some(document.get_ref()), 0..0, folder, read)
    }

    /// Where relative paths start.
    pub fn folder(&self) -> &'a Path {
        self.folder
    }

    pub fn optional<T: Value>(&mut self, key: &'static str) -> Read<Option<T>> {
        self.take(key)?.map(|value| T::read(value, self.folder)).transpose()
    }

    pub fn or<T: Value>(&mut self, key: &'static str, default: T) -> Read<T> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    pub fn list<T: Value>(&mut self, key: &'static str) -> Read<Vec<T>> {
        self.or(key, Vec::new())
    }

    pub fn required<T: Value>(&mut self, key: &'static str) -> Read<T> {
        self.optional(key)?.ok_or_else(|| {
            let misspelt = self.unasked().find(|other| strsim::osa_distance(other.value, key) <= 2);
            match misspelt {
                Some(other) => unknown_key(&other, &[key]),
                None => {
                    self.fault(key, format!("`{key}` is missing"), format!("add `{key} = ...`"))
                }
            }
        })
    }

    /// A number or a duration that must lie in `range`.
    pub fn within<T: Value + PartialOrd>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Read<Option<T>> {
        match self.optional(key)? {
            Some(value) if !range.contains(&value) => {
                let (low, high) = (range.start().spelling(), range.end().spelling());
                let fix = format!("choose from {low} to {high}");
                Err(self.fault(key, format!("`{key}` is out of range"), fix))
            }
            value => Ok(value),
        }
    }

    /// One of a few words, in any letter case.
    pub fn choice<T: Copy>(&mut self, key: &'static str, words: &[(&str, T)]) -> Read<Option<T>> {
        let Some(word) = self.optional::<At<String>>(key)? else { return Ok(None) };
        let found = words.iter().find(|(known, _)| known.eq_ignore_ascii_case(&word.value));
        found.map(|&(_, meaning)| Some(meaning)).ok_or_else(|| {
            let known: Vec<_> = words.iter().map(|(known, _)| format!("\"{known}\"")).collect();
            word.fault(format!("unknown {key}"), format!("choose one of {}", known.join(", ")))
        })
    }

    /// A table inside this one. A missing table reads as an empty one.
    pub fn table<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&mut Table) -> Read<T>,
    ) -> Read<T> {
        match self.take(key)? {
            Some(value) => self.enter(key, value, read),
            None => Table::run(None, self.span.clone(), self.folder, read),
        }
    }

    pub fn optional_table<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&mut Table) -> Read<T>,
    ) -> Read<Option<T>> {
        self.take(key)?.map(|value| self.enter(key, value, read)).transpose()
    }

    /// A list of tables, as `[[key]]` makes.
    pub fn tables<T>(
        &mut self,
        key: &'static str,
        mut read: impl FnMut(&mut Table) -> Read<T>,
    ) -> Read<Vec<T>> {
        let Some(value) = self.take(key)? else {
            // Other entries refer to these, and would otherwise take the blame for a misspelling.
            let misspelt = self
                .unasked()
                .find(|other| strsim::osa_distance(other.value, key) == 1 && key.len() > 4);
            return misspelt.map_or(Ok(Vec::new()), |other| Err(unknown_key(&other, &[key])));
        };
        let Some(entries) = value.get_ref().as_array() else {
            let fix = format!("start each with [[{key}]], in double brackets");
            return Err(Fault::new(value.span(), format!("`{key}` is a list of tables"), fix));
        };
        if let Some(extra) = entries.get(MAX_ENTRIES) {
            let fix = format!("a config holds at most {MAX_ENTRIES}");
            return Err(Fault::new(extra.span(), format!("too many `{key}` entries"), fix));
        }
        entries.iter().map(|entry| self.enter(key, entry, &mut read)).collect()
    }

    /// Whether the value of `key` is a table.
    pub fn has_table(&self, key: &str) -> bool {
        self.find(key).any(|value| value.get_ref().is_table())
    }

    /// A table whose keys are the user's own, in the order of the file.
    pub fn pairs<T: Value>(&mut self, key: &'static str) -> Read<Vec<(At<String>, T)>> {
        let Some(value) = self.take(key)? else { return Ok(Vec::new()) };
        let mut entries: Vec<_> = entries_of(key, value)?.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        let pairs = entries.into_iter().map(|(name, value)| {
            Ok((
                At { value: name.get_ref().to_string(), span: name.span() },
                T::read(value, self.folder)?,
            ))
        });
        pairs.collect()
    }

    /// Where it starts in the file.
    pub fn offset(&self) -> usize {
        self.span.start
    }

    /// A fault at the value of `key`, or at this table's heading if the key is absent.
    pub fn fault(&self, key: &str, problem: impl Display, fix: impl Display) -> Fault {
        let span = self.find(key).next().map_or(self.span.clone(), Spanned::span);
        Fault::new(span, problem, fix)
    }

    fn run<T>(
        entries: Option<&'a DeTable<'a>>,
        span: Range<usize>,
        folder: &'a Path,
        read: impl FnOnce(&mut Table) -> Read<T>,
    ) -> Read<T> {
        let mut table = Table { entries, span, folder, asked: Vec::new() };
        let result = read(&mut table)?;
        match table.unasked().min_by_key(|key| key.span.start) {
            Some(key) => Err(unknown_key(&key, &table.asked)),
            None => Ok(result),
        }
    }

    fn enter<T>(
        &self,
        key: &str,
        value: &'a Spanned<DeValue<'a>>,
        read: impl FnOnce(&mut Table) -> Read<T>,
    ) -> Read<T> {
        Table::run(Some(entries_of(key, value)?), value.span(), self.folder, read)
    }

    fn take(&mut self, key: &'static str) -> Read<Option<&'a Spanned<DeValue<'a>>>> {
        self.asked.push(key);
        let mut found = self.find(key);
        match (found.next(), found.next()) {
            (_, Some(again)) => {
                Err(Fault::new(again.span(), format!("`{key}` is given twice"), "remove one"))
            }
            (first, None) => Ok(first),
        }
    }

    fn find<'k>(
        &self,
        key: &'k str,
    ) -> impl Iterator<Item = &'a Spanned<DeValue<'a>>> + use<'a, 'k> {
        let entries = self.entries.into_iter().flatten();
        entries.filter(move |(name, _)| name.get_ref().eq_ignore_ascii_case(key)).map(|(_, v)| v)
    }

    fn unasked(&self) -> impl Iterator<Item = At<&'a str>> {
        let keys = self.entries.into_iter().flat_map(|entries| entries.keys());
        keys.map(|key| At { value: key.get_ref().as_ref(), span: key.span() })
            .filter(|key: &At<&str>| !self.asked.iter().any(|k| k.eq_ignore_ascii_case(key.value)))
    }
}

fn entries_of<'a>(key: &str, value: &'a Spanned<DeValue<'a>>) -> Read<&'a DeTable<'a>> {
    value.get_ref().as_table().ok_or_else(|| {
        let fix = format!("write {key} = {{ key = value }}, with its keys between the braces");
        Fault::new(value.span(), format!("`{key}` is a table"), fix)
    })
}

fn unknown_key(key: &At<&str>, known: &[&str]) -> Fault {
    key.fault(format!("unknown key `{}`", key.value.escape_debug()), suggest(key.value, known))
}
