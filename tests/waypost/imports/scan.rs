//! The names that one file defines, brings in and mentions, outside its tests.

use std::collections::HashSet;
use std::mem::{replace, take};

use syn::buffer::{Cursor, TokenBuffer};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, Meta, Token, UseTree, Visibility};

/// A path as it is written, such as `super::store::Key`.
pub type Segments = Vec<String>;

pub enum Finding {
    /// `inline` is `None` for a module with a file of its own.
    Module {
        name: String,
        inline: Option<Vec<Finding>>,
    },
    Definition(String),
    Alias {
        name: String,
        path: Segments,
    },
    Glob(Segments),
    Mention(Segments),
}

pub fn scan(source: &str) -> syn::Result<Vec<Finding>> {
    let mut scanner = Scanner::default();
    scanner.unless_test(syn::parse_file(source)?, |scanner, file| scanner.visit_file(&file));
    Ok(scanner.findings)
}

#[derive(Default)]
struct Scanner {
    findings: Vec<Finding>,
    /// Whether the node that is being visited is compiled only for tests.
    is_test: bool,
    /// Those of the current item. They hide items of the same name.
    variables: HashSet<String>,
}

impl Scanner {
    /// syn has no common way to ask a node for its attributes, so this looks first and asks later.
    fn unless_test<N>(&mut self, node: N, visit: impl FnOnce(&mut Self, N)) {
        let (before, outer) = (self.findings.len(), replace(&mut self.is_test, false));
        visit(self, node);
        if replace(&mut self.is_test, outer) {
            self.findings.truncate(before);
        }
    }

    fn mention(&mut self, path: Segments) {
        if !matches!(&path[..], [name] if self.variables.contains(name)) {
            self.findings.push(Finding::Mention(path));
        }
    }

    fn use_tree(&mut self, mut path: Segments, tree: &UseTree, is_reexport: bool) {
        let (original, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.use_tree(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                let branch = |tree| self.use_tree(path.clone(), tree, is_reexport);
                return group.items.iter().for_each(branch);
            }
            UseTree::Glob(_) => {
                if !is_reexport {
                    self.mention([&path[..], &["*".into()]].concat());
                }
                return self.findings.push(Finding::Glob(path));
            }
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        if original != "self" {
            path.push(original.to_string());
        }
        if !is_reexport {
            self.mention(path.clone());
        }
        let name = name.or_else(|| path.last().cloned()).unwrap_or_default();
        self.findings.push(Finding::Alias { name, path });
    }

    /// The arguments of macros and attributes have no grammar, so whatever looks like a path counts.
    fn tokens(&mut self, mut cursor: Cursor<'_>) {
        let mut is_member = false;
        while let Some((_, mut next)) = cursor.token_tree() {
            if let Some((inside, ..)) = cursor.any_group() {
                self.tokens(inside);
            } else if let Some((first, _)) = cursor.ident() {
                let mut path = vec![first.to_string()];
                while let Some((segment, rest)) = past(next, "::").and_then(Cursor::ident) {
                    path.push(segment.to_string());
                    next = rest;
                }
                let is_label = past(next, ":").is_some() && past(next, "::").is_none();
                if path.len() > 1 || !(is_member || is_label) {
                    self.mention(path);
                }
            }
            is_member = past(cursor, ".").is_some();
            cursor = next;
        }
    }
}

fn past<'t>(cursor: Cursor<'t>, marks: &str) -> Option<Cursor<'t>> {
    marks.chars().try_fold(cursor, |cursor, mark| {
        cursor.punct().filter(|(found, _)| found.as_char() == mark).map(|(_, rest)| rest)
    })
}

/// Whether a `cfg` condition can hold only in tests.
fn needs_test(condition: &Meta) -> bool {
    match condition {
        Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => list
            .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
            .is_ok_and(|parts| parts.iter().any(needs_test)),
        _ => condition.path().is_ident("test"),
    }
}

fn defined_by(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        Item::Union(item) => Some(&item.ident),
        _ => None,
    }
}

macro_rules! may_be_for_tests {
    ($($method:ident: $node:ident),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            self.unless_test(node, visit::$method);
        }
    )*};
}

impl Visit<'_> for Scanner {
    may_be_for_tests!(
        visit_arm: Arm, visit_expr: Expr, visit_field: Field, visit_field_value: FieldValue,
        visit_fn_arg: FnArg, visit_impl_item: ImplItem, visit_stmt: Stmt,
        visit_trait_item: TraitItem, visit_variant: Variant
    );

    fn visit_item(&mut self, item: &Item) {
        let outer = take(&mut self.variables);
        self.unless_test(item, |scanner, item| {
            let name = defined_by(item).map(ToString::to_string);
            scanner.findings.extend(name.map(Finding::Definition));
            visit::visit_item(scanner, item);
        });
        self.variables = outer;
    }

    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        let outer = take(&mut self.findings);
        visit::visit_item_mod(self, module);
        let inner = replace(&mut self.findings, outer);
        let inline = module.content.is_some().then_some(inner);
        self.findings.push(Finding::Module { name: module.ident.to_string(), inline });
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        item.attrs.iter().for_each(|attribute| self.visit_attribute(attribute));
        if item.leading_colon.is_none() {
            self.use_tree(Vec::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_attribute(&mut self, attribute: &Attribute) {
        self.is_test |= needs_test(&attribute.meta);
        if let Meta::List(list) = &attribute.meta {
            self.tokens(TokenBuffer::new2(list.tokens.clone()).begin());
        }
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let path = call.path.segments.iter().map(|segment| segment.ident.to_string());
        self.findings.push(Finding::Mention(path.collect()));
        self.tokens(TokenBuffer::new2(call.tokens.clone()).begin());
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = pattern.ident.to_string();
        // A constant or a unit struct in a pattern has the same grammar as a new variable.
        if name.starts_with(char::is_uppercase) {
            self.mention(vec![name]);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}
