//! Circles among the files and folders that share a folder.
//!
//! Any circle of files is also one among the entries of the deepest folder that holds them all.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::path::{Path, PathBuf};

use super::resolve::Import;

/// Imports that a message shows for one step of a circle.
const SHOWN: usize = 8;

/// Each step ends where the next starts, and the last where the first starts.
pub struct Circle<'i>(pub Vec<Step<'i>>);

/// A file or folder, and its imports from the next one.
pub struct Step<'i> {
    pub entry: PathBuf,
    imports: Vec<&'i Import>,
}

/// For each file or folder, its imports from each of its siblings.
type Graph<'i> = BTreeMap<PathBuf, BTreeMap<PathBuf, Vec<&'i Import>>>;

/// The shortest circles that share no step. Others are mostly detours of these.
pub fn circles(imports: &BTreeSet<Import>) -> Vec<Circle<'_>> {
    let mut graph = Graph::new();
    for import in imports {
        let shared = import.from.iter().zip(&import.to).take_while(|(a, b)| a == b).count();
        let [from, to] =
            [&import.from, &import.to].map(|file| file.iter().take(shared + 1).collect());
        graph.entry(from).or_default().entry(to).or_default().push(import);
    }
    let mut rounds = BTreeSet::new();
    for (from, siblings) in &graph {
        for mut round in siblings.keys().filter_map(|to| shortest_way(&graph, to, from)) {
            let first = (0..round.len()).min_by_key(|&at| round[at]).unwrap();
            round.rotate_left(first);
            rounds.insert(round);
        }
    }
    let mut rounds = Vec::from_iter(rounds);
    rounds.sort_by_key(Vec::len);
    let (mut circles, mut named) = (Vec::new(), BTreeSet::new());
    for round in rounds {
        let pairs: Vec<_> =
            round.iter().copied().zip(round.iter().copied().cycle().skip(1)).collect();
        if !pairs.iter().any(|pair| named.contains(pair)) {
            let step = |&(from, to): &(&Path, &Path)| Step {
                entry: from.into(),
                imports: graph[from][to].clone(),
            };
            circles.push(Circle(pairs.iter().map(step).collect()));
            named.extend(pairs);
        }
    }
    circles
}

/// With both its ends.
fn shortest_way<'g>(graph: &'g Graph<'_>, from: &'g Path, to: &Path) -> Option<Vec<&'g Path>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![from]]), BTreeSet::from([from]));
    while let Some(way) = ways.pop_front() {
        let end = way[way.len() - 1];
        if end == to {
            return Some(way);
        }
        let onward = graph.get(end).into_iter().flat_map(BTreeMap::keys).map(PathBuf::as_path);
        ways.extend(
            onward.filter(|next| seen.insert(next)).map(|next| [&way[..], &[next]].concat()),
        );
    }
    None
}

impl fmt::Display for Circle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|step| write!(f, "{} -> ", step.entry.display()))?;
        writeln!(f, "{}", self.0[0].entry.display())?;
        for Step { imports, .. } in &self.0 {
            for Import { from, to, item } in imports.iter().take(SHOWN) {
                writeln!(f, "    {} uses `{item}` from {}", from.display(), to.display())?;
            }
            if imports.len() > SHOWN {
                writeln!(f, "    and {} more", imports.len() - SHOWN)?;
            }
        }
        Ok(())
    }
}
