//! Follows each path in a crate to the file that defines its item.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::scan::{Finding, Segments, scan};

/// Aliases and globs that are followed for one path. Globs may go round for ever.
const MAX_HOPS: u32 = 12;

/// The file `from` uses `item`, which the file `to` defines.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: PathBuf,
    pub to: PathBuf,
    pub item: String,
}

/// Gives a file's text, if there is such a file.
pub type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// All imports between the files of the crate whose root is `src/lib.rs`.
pub fn imports(read: Read<'_>) -> BTreeSet<Import> {
    let mut tree = Tree::default();
    let (file, findings) = open(read, &["src/lib.rs".into()]);
    tree.add(read, None, "src".as_ref(), &file, findings);
    let mut imports = BTreeSet::new();
    for (id, module) in tree.0.iter().enumerate() {
        for path in &module.mentions {
            let Some(Target::Item(home, item)) = tree.resolve(id, path, MAX_HOPS) else { continue };
            let (from, to) = (module.file.clone(), tree.0[home].file.clone());
            if from != to {
                imports.insert(Import { from, to, item });
            }
        }
    }
    imports
}

fn open(read: Read<'_>, candidates: &[PathBuf]) -> (PathBuf, Vec<Finding>) {
    let found = candidates.iter().find_map(|file| Some((file, read(file)?)));
    let (file, source) = found.unwrap_or_else(|| panic!("cannot read any of {candidates:?}"));
    (file.clone(), scan(&source).unwrap_or_else(|error| panic!("{}: {error}", file.display())))
}

type ModuleId = usize;
const ROOT: ModuleId = 0;

#[derive(Default)]
struct Tree(Vec<Module>);

#[derive(Default)]
struct Module {
    file: PathBuf,
    parent: Option<ModuleId>,
    children: HashMap<String, ModuleId>,
    definitions: HashSet<String>,
    aliases: HashMap<String, Segments>,
    globs: Vec<Segments>,
    mentions: BTreeSet<Segments>,
}

enum Target {
    Module(ModuleId),
    Item(ModuleId, String),
    /// Of another crate.
    Foreign,
}

impl Tree {
    /// `folder` is where the module's children have their files.
    fn add(
        &mut self,
        read: Read<'_>,
        parent: Option<ModuleId>,
        folder: &Path,
        file: &Path,
        findings: Vec<Finding>,
    ) -> ModuleId {
        let id = self.0.len();
        self.0.push(Module { file: file.into(), parent, ..Module::default() });
        for finding in findings {
            let module = &mut self.0[id];
            match finding {
                Finding::Definition(name) => _ = module.definitions.insert(name),
                Finding::Alias { name, path } => _ = module.aliases.insert(name, path),
                Finding::Glob(path) => module.globs.push(path),
                Finding::Mention(path) => _ = module.mentions.insert(path),
                Finding::Module { name, inline } => {
                    let folder = folder.join(&name);
                    let (file, findings) = match inline {
                        Some(findings) => (file.into(), findings),
                        None => open(read, &[folder.with_extension("rs"), folder.join("mod.rs")]),
                    };
                    let child = self.add(read, Some(id), &folder, &file, findings);
                    self.0[id].children.insert(name, child);
                }
            }
        }
        id
    }

    /// `None` if `path` starts with a name that the module does not have.
    fn resolve(&self, id: ModuleId, path: &[String], hops: u32) -> Option<Target> {
        let Some((name, rest)) = path.split_first() else { return Some(Target::Module(id)) };
        let (module, fewer) = (&self.0[id], hops.checked_sub(1)?);
        let child = match name.as_str() {
            "crate" => Some(ROOT),
            "self" => Some(id),
            "super" => module.parent,
            _ => module.children.get(name).copied(),
        };
        let (is_defined, alias) = (module.definitions.contains(name), module.aliases.get(name));
        // A module may share its name with a function or a macro, but those only end a path.
        if let Some(child) = child.filter(|_| !rest.is_empty() || !(is_defined || alias.is_some()))
        {
            // What a module gives but does not seem to have is made there by a macro.
            let made = || Some(Target::Item(child, rest.first()?.clone()));
            return self.resolve(child, rest, hops).or_else(made);
        }
        if is_defined && (rest.is_empty() || name.starts_with(char::is_uppercase)) {
            return Some(Target::Item(id, name.clone()));
        }
        if let Some(alias) = alias {
            let target = self.resolve(id, &[alias, rest].concat(), fewer);
            return target.or(Some(Target::Foreign));
        }
        // A glob's own path is not looked for in globs, which keeps the search small.
        let is_glob_start = module.globs.iter().any(|glob| glob.first() == Some(name));
        let mut globs = module.globs.iter().filter(|_| !is_glob_start && name != "*");
        globs.find_map(|glob| match self.resolve(id, glob, fewer)? {
            Target::Module(source) => self.resolve(source, path, fewer),
            Target::Item(..) | Target::Foreign => None,
        })
    }
}
