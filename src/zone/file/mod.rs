//! Reads zone files as RFC 1035 defines them and BIND extends them.

mod generate;

use std::path::{Path, PathBuf};

use super::lexer::{Lexer, Start, Token, shown, unescaped};
use super::numbers::period;
use super::{Builder, Error, Fault, Name, Position, Type, fault, rdata};
use crate::text;

const MAX_FILE_BYTES: u64 = 2 << 30;
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_INCLUDES: usize = 100_000;
/// RFC 2181, section 8.
const MAX_TTL: u32 = i32::MAX as u32;

impl Builder {
    /// Reads the zone `origin` from a file and those that it includes.
    pub fn read(path: &Path, origin: &Name) -> Result<Self, Error> {
        let text = text::read_bytes(path, MAX_FILE_BYTES).map_err(|error| Error {
            file: path.into(),
            line: 0,
            cause: format!("cannot read the zone file: {error}"),
        })?;
        Self::parse(text, path, origin)
    }

    pub(super) fn parse(text: Vec<u8>, path: &Path, origin: &Name) -> Result<Self, Error> {
        if matches!(text.trim_ascii_start(), [b'{' | b'[' | b'<', ..] | [b'-', b'-', b'-', ..]) {
            let cause = "this is JSON, XML or YAML, as providers' APIs give; export the zone in BIND's format".into();
            return Err(Error { file: path.into(), line: 0, cause });
        }
        let mut reader = Reader {
            is_text_bare: false,
            zone: Builder::new(origin, path),
            default_ttl: None,
            last_ttl: None,
            run: Vec::new(),
            data: Vec::new(),
        };
        reader.file(&text, Scope { file: 0, depth: 0, origin: origin.clone(), owner: None })?;
        drop(text);
        Ok(reader.zone)
    }
}

/// The files that a zone file includes by relative paths, at any depth, as far as they can be read.
pub fn includes(main: &Path) -> Vec<PathBuf> {
    let (mut all, mut read) = (vec![main.to_owned()], 0);
    while let Some(file) = all.get(read).filter(|_| read < MAX_INCLUDES).cloned() {
        read += 1;
        let text = text::read_bytes(&file, MAX_FILE_BYTES).unwrap_or_default();
        let is_include =
            |word: &[u8]| word.get(..8).is_some_and(|it| it.eq_ignore_ascii_case(b"$INCLUDE"));
        for at in memchr::memchr_iter(b'$', &text).filter(|&at| is_include(&text[at..])) {
            let mut tokens = Vec::new();
            let named = Lexer::new(&text[at..])
                .entry(&mut tokens)
                .ok()
                .and_then(|_| unescaped(tokens.get(1)?.text).ok());
            let named = named
                .map(|it| PathBuf::from(&*String::from_utf8_lossy(&it)))
                .filter(|it| it.is_relative());
            let found = named.and_then(|named| {
                [&*file, main].into_iter().find_map(|it| {
                    Some(it.with_file_name("").join(&named)).filter(|it| it.is_file())
                })
            });
            all.extend(found.filter(|it| !all.contains(it)));
        }
    }
    all.split_off(1)
}

struct Reader {
    zone: Builder,
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    /// The TTL of each type in the current run of records with one owner.
    run: Vec<(Type, u32)>,
    data: Vec<u8>,
    /// The last record is a TXT whose last string has no quotes.
    is_text_bare: bool,
}

/// What an included file may change without touching the file that includes it.
struct Scope {
    file: u32,
    depth: usize,
    origin: Name,
    owner: Option<Name>,
}

impl Reader {
    fn file(&mut self, text: &[u8], mut scope: Scope) -> Result<(), Error> {
        let mut lexer = Lexer::new(text);
        let mut tokens = Vec::new();
        loop {
            let start = lexer.entry(&mut tokens);
            let at = Position { file: scope.file, line: lexer.entry_line() };
            let included = match start {
                Ok(None) => return Ok(()),
                Ok(Some(start)) => self.entry(start, &tokens, &mut scope, at),
                Err(fault) => Err(fault),
            };
            let (comment, is_cut) = lexer.comment();
            if std::mem::take(&mut self.is_text_bare) && is_cut {
                self.zone.warn(at, fault!("this text ends at its `;`, which starts a comment; put all of it in one pair of quotes"));
            } else if comment.starts_with(b"; AWS routing=") {
                self.zone.warn(at, fault!("this record's routing policy is not applied, and all of its set is served at once; keep one, or make it a service"));
            }
            if let Some((text, inner)) = included.map_err(|f| at.error(&self.zone.files, f))? {
                self.file(&text, inner)?;
            }
        }
    }

    /// Returns the file to read next, if the entry includes one.
    fn entry(
        &mut self,
        start: Start,
        tokens: &[Token<'_>],
        scope: &mut Scope,
        at: Position,
    ) -> Result<Option<(Vec<u8>, Scope)>, Fault> {
        let (first, mut rest) = (tokens[0], &tokens[1..]);
        if first.text.starts_with(b"$") && !first.quoted {
            return self.directive(first.text, rest, scope, at);
        }
        match start {
            Start::Indented => rest = tokens,
            Start::Margin => {
                let owner = Name::parse(first.text, &scope.origin)?.to_lowercase();
                if scope.owner.as_ref() != Some(&owner) {
                    self.run.clear();
                }
                scope.owner = Some(owner);
            }
        }
        let owner = scope.owner.as_ref().ok_or_else(|| {
            fault!("the first record has no name; start the line with one, or with `@`")
        })?;
        let (ttl, kind, data) = head(rest, start)?;
        self.is_text_bare = kind == Type::TXT && data.last().is_some_and(|last| !last.quoted);
        if self.is_text_bare && data.len() > 1 && data[0].text != b"\\#" {
            self.zone.warn(at, fault!("this text has no quotes, so it loses its spaces; put all of it in one pair of quotes"));
        }
        self.record(owner, ttl, kind, data, &scope.origin, at).map(|()| None)
    }

    fn directive(
        &mut self,
        name: &[u8],
        arguments: &[Token<'_>],
        scope: &mut Scope,
        at: Position,
    ) -> Result<Option<(Vec<u8>, Scope)>, Fault> {
        match (name.to_ascii_uppercase().as_slice(), arguments) {
            (b"$ORIGIN", [origin]) => scope.origin = Name::parse(origin.text, &scope.origin)?,
            (b"$TTL", [value]) => self.default_ttl = Some(ttl(value.text)?),
            (b"$INCLUDE", [path, origin @ ..]) if origin.len() < 2 => {
                let origin = origin.first().map_or(&b"@"[..], |origin| origin.text);
                let origin = Name::parse(origin, &scope.origin)?;
                return self.include(&unescaped(path.text)?, origin, scope).map(Some);
            }
            (b"$GENERATE", [range, owner, rest @ ..]) => {
                self.generate(range.text, owner.text, rest, &scope.origin, at)?;
            }
            _ => {
                return Err(fault!(
                    "cannot read this `{}` line; write `$ORIGIN name`, `$TTL time`, `$INCLUDE \
                     file [origin]` or `$GENERATE range name type data`",
                    shown(name)
                ));
            }
        }
        Ok(None)
    }

    fn include(
        &mut self,
        path: &[u8],
        origin: Name,
        outer: &Scope,
    ) -> Result<(Vec<u8>, Scope), Fault> {
        let files = &mut self.zone.files;
        if outer.depth == MAX_INCLUDE_DEPTH || files.len() > MAX_INCLUDES {
            return Err(fault!(
                "`$INCLUDE` goes over {MAX_INCLUDE_DEPTH} deep or {MAX_INCLUDES} files; does a \
                 file include itself?"
            ));
        }
        let path = String::from_utf8_lossy(path);
        let beside = |file: &PathBuf| file.with_file_name("").join(&*path);
        // BIND starts every path at one folder, which is usually the main file's.
        let [near, main] = [&files[outer.file as usize], &files[0]].map(beside);
        let path = if !near.exists() && main.exists() { main } else { near };
        let text = text::read_bytes(&path, MAX_FILE_BYTES)
            .map_err(|error| fault!("cannot include {}: {error}", path.display()))?;
        files.push(path);
        self.run.clear();
        let (file, depth) = (files.len() as u32 - 1, outer.depth + 1);
        Ok((text, Scope { file, depth, origin, owner: outer.owner.clone() }))
    }

    fn generate(
        &mut self,
        range: &[u8],
        owner: &[u8],
        rest: &[Token<'_>],
        origin: &Name,
        at: Position,
    ) -> Result<(), Fault> {
        let (ttl, kind, data) = head(rest, Start::Margin)?;
        let template = match data {
            // BIND takes one field, whose quotes only hold the data's own fields together.
            [Token { text, quoted: true }] => without_escaped_quotes(text),
            _ => data.iter().flat_map(requoted).flatten().copied().collect(),
        };
        for value in generate::range(range)? {
            let (mut name, mut text, mut tokens) = (Vec::new(), Vec::new(), Vec::new());
            generate::expand(owner, value, &mut name)?;
            generate::expand(&template, value, &mut text)?;
            Lexer::new(&text).entry(&mut tokens)?;
            self.run.clear();
            self.record(&Name::parse(&name, origin)?, ttl, kind, &tokens, origin, at)?;
        }
        self.run.clear();
        Ok(())
    }

    fn record(
        &mut self,
        owner: &Name,
        ttl: Option<u32>,
        kind: Type,
        data: &[Token<'_>],
        origin: &Name,
        at: Position,
    ) -> Result<(), Fault> {
        self.data.clear();
        rdata::parse(kind, data, origin, &mut self.data)?;
        let mut ttl = ttl.or(self.default_ttl).or(self.last_ttl);
        if ttl.is_none() && kind == Type::SOA {
            // Before `$TTL` existed, the SOA's last field was the default.
            self.default_ttl = rdata::soa_minimum(&self.data).map(|ttl| ttl.min(MAX_TTL));
            ttl = self.default_ttl;
        }
        let mut ttl =
            ttl.ok_or_else(|| fault!("the record has no TTL; put a line `$TTL 1h` above it"))?;
        // A set has one TTL (RFC 2181, section 5.2), and BIND takes the first of a run.
        match self.run.iter().find(|(other, _)| *other == kind) {
            Some(&(_, first)) => ttl = first,
            None => self.run.push((kind, ttl)),
        }
        self.last_ttl = Some(ttl);
        self.zone.push(owner, ttl, kind, &self.data, at)
    }
}

/// Reads the TTL and the class, both optional and in either order, and then the type.
fn head<'a, 't>(
    tokens: &'a [Token<'t>],
    start: Start,
) -> Result<(Option<u32>, Type, &'a [Token<'t>]), Fault> {
    let (mut found_ttl, mut found_class) = (None, false);
    for (index, Token { text, .. }) in tokens.iter().enumerate() {
        let is = |word: &str| text.eq_ignore_ascii_case(word.as_bytes());
        let is_time = text.first().is_some_and(u8::is_ascii_digit) && !text.contains(&b'.');
        if is_time && found_ttl.is_none() {
            found_ttl = Some(ttl(text)?);
        } else if (is("IN") || is("CLASS1")) && !found_class {
            found_class = true;
        } else if is("CH") || is("HS") || is("CS") {
            return Err(fault!("class {} is not served; use IN", shown(text)));
        } else if ["AWS", "ALIAS", "ANAME", "APEXALIAS"].into_iter().any(is) {
            return Err(fault!(
                "`{}` is a provider's own alias; write a CNAME, or at the top of the zone write A and AAAA records or list the name in a service's `hostnames`",
                shown(text)
            ));
        } else if ["URL", "URL301", "URLFWD", "FRAME", "REDIRECT"].into_iter().any(is) {
            return Err(fault!(
                "`{}` is a provider's web redirect; list the name in a service's `hostnames`, and give that a rule with `redirect`",
                shown(text)
            ));
        } else if let Some(kind) = Type::parse(text).filter(|kind| kind.is_data()) {
            return Ok((found_ttl, kind, &tokens[index + 1..]));
        } else {
            let hint = match (start, index) {
                (Start::Indented, 0) => "if it is a name, remove the blank before it",
                _ => "a record is `name [TTL] [IN] type data`, and a comment starts with `;`",
            };
            return Err(fault!("`{}` is not a record type; {hint}", shown(text)));
        }
    }
    Err(fault!("the record has no type; a record is `name [TTL] [IN] type data`"))
}

fn ttl(text: &[u8]) -> Result<u32, Fault> {
    period(text).filter(|&ttl| ttl <= MAX_TTL).ok_or_else(|| {
        fault!("`{}` is not a TTL; write up to {MAX_TTL} seconds, or `1h30m`", shown(text))
    })
}

fn requoted<'t>(token: &Token<'t>) -> [&'t [u8]; 4] {
    let quote: &[u8] = if token.quoted { b"\"" } else { b"" };
    [quote, token.text, quote, b" "]
}

fn without_escaped_quotes(text: &[u8]) -> Vec<u8> {
    let escapes_quote = |at: usize| text[at..].starts_with(b"\\\"");
    (0..text.len()).filter(|&at| !escapes_quote(at)).map(|at| text[at]).collect()
}
