//! The conditions of a rule, and of its `unless`.

use http::{HeaderName, Method};

use super::{At, Fault, FromText, Table};
use crate::matching::{Condition, Conditions, FieldTest, PairTest};
use crate::pattern::Pattern;
use crate::text::percent_decoded;

pub fn read(table: &mut Table, has_geoip: bool) -> Result<Conditions, Fault> {
    let paths: Option<Vec<PathPattern>> = table.optional("paths")?;
    let mut others = Vec::from_iter(table.optional("methods")?.map(Condition::Methods));
    others.extend(table.optional("networks")?.map(Condition::Networks));
    if let Some(countries) = table.optional("countries")? {
        if !has_geoip {
            return Err(table.fault(
                "countries",
                "without a database, no client has a country",
                "set `geoip` in [routing]",
            ));
        }
        others.push(Condition::Countries(countries));
    }
    others.extend(
        groups(table, "headers", &[':', '='], field_test)?.into_iter().map(Condition::Headers),
    );
    others.extend(groups(table, "cookies", &['='], pair_test)?.into_iter().map(Condition::Cookies));
    others.extend(groups(table, "query", &['='], pair_test)?.into_iter().map(Condition::Query));
    Ok(Conditions { paths: paths.map(|paths| paths.into_iter().map(|it| it.0).collect()), others })
}

/// A list of `name` and `name=value` is one condition. A table has one for each name.
fn groups<T>(
    table: &mut Table,
    key: &'static str,
    separators: &[char],
    test: fn(&At<String>, &str, &str) -> Result<T, Fault>,
) -> Result<Vec<Vec<T>>, Fault> {
    if table.has_table(key) {
        let group = |(name, values): (At<String>, Vec<String>)| {
            values.iter().map(|value| test(&name, &name.value, value)).collect()
        };
        return table.pairs(key)?.into_iter().map(group).collect();
    }
    let entry = |entry: &At<String>| {
        let (name, value) = entry.value.split_once(separators).unwrap_or((&entry.value, "*"));
        test(entry, name.trim(), value.trim())
    };
    let list: Option<Vec<At<String>>> = table.optional(key)?;
    list.iter().map(|list| list.iter().map(entry).collect()).collect()
}

fn pair_test(at: &At<String>, name: &str, value: &str) -> Result<PairTest, Fault> {
    if name.is_empty() {
        return Err(at.fault("expected a name", "write it like \"session_*\" or \"lang=de\""));
    }
    Ok(PairTest { name: name.into(), value: value.into() })
}

fn field_test(at: &At<String>, name: &str, value: &str) -> Result<FieldTest, Fault> {
    let fix = "write it like \"X-Preview\" or \"User-Agent: *bot*\"; only the value may have a *";
    let name = name.parse::<HeaderName>().ok().filter(|_| !name.contains('*'));
    let name = name.ok_or_else(|| at.fault("expected the name of a header field", fix))?;
    let value = if name == http::header::HOST { value.to_ascii_lowercase() } else { value.into() };
    Ok(FieldTest { name, value: value.as_str().into() })
}

#[derive(Debug)]
struct PathPattern(Pattern);

impl FromText for PathPattern {
    const KIND: &'static str = "a pattern for paths";
    const FIX: &'static str = "start it with / or *, like \"/assets/*\" or \"*.css\". It is no regular expression, \
        and has no query, `//` or `..`; `query` matches parameters";

    fn from_text(text: &str) -> Option<Self> {
        let is_normal = !text.contains("//") && !text.split('/').any(|it| it == "." || it == "..");
        (text.starts_with(['/', '*']) && is_normal && !text.contains('?'))
            .then(|| Self(Pattern::with(text, |part| percent_decoded(part.as_bytes()))))
    }
}

impl FromText for Method {
    const KIND: &'static str = "a method";
    const FIX: &'static str = "write each in its own quotes, like [\"POST\", \"PUT\"]";

    fn from_text(text: &str) -> Option<Self> {
        text.to_ascii_uppercase().parse().ok().filter(|_| !text.contains(['*', '|']))
    }
}
