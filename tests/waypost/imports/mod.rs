//! Imports in `src/` run one way, between files and between folders.
//!
//! A file imports what it names, from the file that defines it. `mod x;` names nothing, and nor
//! does a `pub use` of something that the file has no other use for. Method calls are not seen.

mod circles;
mod resolve;
mod scan;

use std::collections::BTreeSet;
use std::path::Path;

use circles::circles;
use resolve::{Import, imports};

const ADVICE: &str = "\
Imports must run one way. Break each circle at one step: move what both sides need into a file that
imports from neither, or move the code that uses an item to the side that defines it.";

#[test]
fn no_files_or_folders_import_each_other() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let imports = imports(&|file| std::fs::read_to_string(root.join(file)).ok());
    let is_known = |it: &Import| it.from.starts_with("src/cli") && it.to.starts_with("src/config");
    assert!(imports.iter().any(is_known), "the source was not understood");
    let circles: Vec<_> = circles(&imports).iter().map(ToString::to_string).collect();
    assert!(circles.is_empty(), "\n{}\n{ADVICE}\n", circles.join("\n"));
}

/// Each file is its path under `src/`, and its text.
fn made_up(files: &[(&str, &str)]) -> BTreeSet<Import> {
    imports(&|wanted| {
        let file = files.iter().find(|(name, _)| Path::new("src").join(name) == wanted);
        file.map(|(_, text)| text.to_string())
    })
}

/// The entries of each circle, in order.
fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    let names = |circle: &circles::Circle<'_>| {
        let entries = circle.0.iter().map(|step| step.entry.strip_prefix("src").unwrap());
        entries.map(|entry| entry.to_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    circles(&made_up(files)).iter().map(names).collect()
}

/// The files that `a/mod.rs` imports from, when it holds `code`.
fn imported_by(code: &str) -> String {
    let imports = made_up(&[
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", &format!("mod child; {code}")),
        ("a/child.rs", "pub struct Child; pub fn child() {} pub fn make() {}"),
        (
            "b/mod.rs",
            "pub mod deep; mod wide; pub use deep::Deep as Renamed; pub use wide::*;
             pub use std::fmt::Debug; pub struct Own; id!(Made);",
        ),
        ("b/deep.rs", "pub enum Deep { One }"),
        ("b/wide.rs", "pub struct Wide; macro_rules! shout { () => {} } pub(crate) use shout;"),
    ]);
    let files = imports.iter().filter(|import| import.from.ends_with("a/mod.rs"));
    let files = files.map(|import| import.to.strip_prefix("src").unwrap().to_str().unwrap());
    Vec::from_iter(files.collect::<BTreeSet<_>>()).join(" ")
}

#[test]
fn a_path_counts_wherever_it_is_written() {
    for code in [
        "use crate::b::deep::Deep;",
        "use super::b::{deep::{Deep as _}};",
        "use crate::b::deep::Deep::*;",
        "use crate::b::deep::*;",
        "use crate::b::{self as other}; type T = Vec<other::deep::Deep>;",
        "fn f() { use crate::b::deep::Deep; }",
        "fn f() { let _ = crate::b::deep::Deep::One; }",
        "fn f() { assert!(matches!(x, super::b::deep::Deep::One)); }",
        "macro_rules! m { () => { $crate::b::deep::Deep::One } }",
        "struct S { #[arg(default = crate::b::deep::Deep::One)] field: u8 }",
        "mod inner { use super::super::b::deep::Deep; }",
        "#[cfg(not(test))] use crate::b::deep::Deep;",
        "#[cfg(any(test, feature = \"x\"))] use crate::b::deep::Deep;",
        "fn f() { #[cfg(test)] g(); crate::b::deep::Deep::One; }",
    ] {
        assert_eq!(imported_by(code), "b/deep.rs", "{code}");
    }
    assert_eq!(imported_by("fn f() { child::make() }"), "a/child.rs");
    assert_eq!(imported_by("fn f(_: self::child::Child) {}"), "a/child.rs");
}

#[test]
fn a_reexport_leads_to_the_file_that_defines_the_item() {
    for (item, file) in [
        ("Renamed", "b/deep.rs"),
        ("Wide", "b/wide.rs"),
        ("shout", "b/wide.rs"),
        ("Own", "b/mod.rs"),
        ("Made", "b/mod.rs"),
        ("Debug", ""),
    ] {
        assert_eq!(imported_by(&format!("use crate::b::{item};")), file, "{item}");
    }
}

#[test]
fn a_reexport_is_an_import_only_if_its_file_uses_it() {
    for (code, file) in [
        ("pub use child::Child; pub(crate) use child::child;", ""),
        ("pub use child::make; fn f(make: u8) { g(make); m!(make); }", ""),
        ("pub use child::make; fn f() { m!(x.make(), S { make: 1 }); }", ""),
        ("pub use child::Child; fn f(_: Child) {}", "a/child.rs"),
        ("pub use child::child; fn f() { child() }", "a/child.rs"),
        ("pub use child::*; fn f() { m!(make()) }", "a/child.rs"),
    ] {
        assert_eq!(imported_by(code), file, "{code}");
    }
}

#[test]
fn tests_comments_and_strings_import_nothing() {
    for code in [
        "#[cfg(test)] mod tests { use crate::b::Own; }",
        "#[cfg(test)] mod in_a_file_that_is_never_read;",
        "#[cfg(all(unix, test))] use crate::b::Own;",
        "impl S { #[cfg(test)] fn f(_: crate::b::Own) {} }",
        "struct S { #[cfg(test)] own: crate::b::Own }",
        "fn f() { #[cfg(test)] let _ = crate::b::Own; }",
        "/// [`crate::b::Own`]\nconst C: &str = \"crate::b::Own\";",
    ] {
        assert_eq!(imported_by(code), "", "{code}");
    }
}

#[test]
fn a_circle_of_files_is_named_with_what_each_takes_from_the_next() {
    let imports = made_up(&[
        ("lib.rs", "mod a; mod b; mod c; mod outside;"),
        ("a.rs", "pub struct A(crate::c::C);"),
        ("b.rs", "pub struct B(crate::a::A);"),
        ("c.rs", "pub struct C(crate::b::B);"),
        ("outside.rs", "use crate::a::A;"),
    ]);
    let shown: String = circles(&imports).iter().map(ToString::to_string).collect();
    let expected = "src/a.rs -> src/c.rs -> src/b.rs -> src/a.rs
    src/a.rs uses `C` from src/c.rs
    src/c.rs uses `B` from src/b.rs
    src/b.rs uses `A` from src/a.rs\n";
    assert_eq!(shown, expected);
}

#[test]
fn a_module_and_its_child_may_import_in_either_direction_but_not_in_both() {
    let family = |parent, child| {
        circles_in(&[("lib.rs", "mod a;"), ("a/mod.rs", parent), ("a/b.rs", child)])
    };
    let (uses_child, uses_parent) = ("mod b; struct A(b::B);", "pub struct B(super::A);");
    assert!(family(uses_child, "pub struct B;").is_empty());
    assert!(family("mod b; pub use b::B; struct A;", uses_parent).is_empty());
    assert_eq!(family(uses_child, uses_parent), ["a/b.rs a/mod.rs"]);
}

#[test]
fn folders_that_import_each_other_through_different_files_are_a_circle_at_any_depth() {
    let folders = [
        ("a/mod.rs", "pub mod high; pub mod low;"),
        ("a/high.rs", "use super::super::b::low::Low;"),
        ("a/low.rs", "pub struct Low;"),
        ("b/mod.rs", "pub mod high; pub mod low;"),
        ("b/high.rs", "use super::super::a::low::Low;"),
        ("b/low.rs", "pub struct Low;"),
    ];
    assert_eq!(circles_in(&[&folders[..], &[("lib.rs", "mod a; mod b;")]].concat()), ["a b"]);

    let deeper = folders.map(|(name, text)| (format!("top/{name}"), text));
    let mut files = vec![("lib.rs", "mod top;"), ("top/mod.rs", "mod a; mod b;")];
    files.extend(deeper.iter().map(|(name, text)| (name.as_str(), *text)));
    assert_eq!(circles_in(&files), ["top/a top/b"]);
}

#[test]
fn a_file_between_two_files_of_a_folder_is_a_circle() {
    let circles = circles_in(&[
        ("lib.rs", "mod a; mod between;"),
        ("a/mod.rs", "pub mod low; use crate::between::Between;"),
        ("a/low.rs", "pub struct Low;"),
        ("between.rs", "pub struct Between(crate::a::low::Low);"),
    ]);
    assert_eq!(circles, ["a between.rs"]);
}
