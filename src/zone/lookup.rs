//! Finds the answer to a question (RFC 1034, section 4.3.2; RFC 4592; RFC 6672).

use smallvec::SmallVec;

use super::{APEX, Name, Node, RecordSet, Type, Zone};

/// Resolvers give up on longer chains. Ours is cut there, and they may ask for the rest.
const MAX_ALIASES: usize = 16;

impl Zone {
    /// Looks up a name within the zone.
    ///
    /// `overlay` tells of names, given in lower case, that exist apart from the zone's records.
    pub fn lookup<T>(
        &self,
        name: &Name,
        kind: Type,
        overlay: impl Fn(&Name) -> Option<T>,
    ) -> Answer<'_, T> {
        let mut links = SmallVec::new();
        let mut name = name.clone();
        let mut aliases = SmallVec::<[Name; 2]>::new();
        let end = loop {
            let target = match self.find(&name.to_lowercase(), kind, &overlay) {
                Found::Nothing => break End::NoName,
                Found::Overlay(value) => break End::Overlay(value),
                Found::Cut(servers) => break End::Referral(servers),
                Found::Node(node) => {
                    let Some(set) = self.best_set(node, kind) else { break End::NoData };
                    links.push(Link::Records(name.clone(), set));
                    match set.targets().next() {
                        Some(target) if set.kind() == Type::CNAME => target,
                        _ => break End::Done,
                    }
                }
                Found::Redirection(set) => {
                    let owner = set.owner();
                    let is_this = |link: &Link<'_>| matches!(link, Link::Records(_, other) if other.identity() == set.identity());
                    if !links.iter().any(is_this) {
                        links.push(Link::Records(owner.clone(), set));
                    }
                    let Some(target) = set.targets().find_map(|new| name.moved(&owner, &new))
                    else {
                        break End::TooLong;
                    };
                    let (alias, ttl) = (name.clone(), set.ttl());
                    links.push(Link::Synthesized { alias, ttl, target: target.clone().into() });
                    // A DNAME into its own subtree would apply to its own result for ever.
                    if set.targets().any(|new| new.is_within(&owner)) {
                        break End::Done;
                    }
                    target
                }
            };
            aliases.push(name.to_lowercase());
            if matches!(kind, Type::CNAME | Type::ANY)
                || !target.is_within(&self.origin)
                || aliases.contains(&target.to_lowercase())
                || aliases.len() == MAX_ALIASES
            {
                break End::Done;
            }
            name = target;
        };
        Answer { links, name, end }
    }

    /// The types of a name in lower case, or of the wildcard that stands for it.
    pub fn types_of<T>(&self, name: &Name, overlay: impl Fn(&Name) -> Option<T>) -> Vec<Type> {
        let node = match self.find(name, Type::DS, &overlay) {
            Found::Node(node) => Some(node),
            _ => self.names.find(name.wire()),
        };
        node.into_iter().flat_map(|node| self.sets_at(node)).map(RecordSet::kind).collect()
    }

    /// Walks down from the apex, because a cut or a DNAME hides all that is below it.
    fn find<T>(
        &self,
        name: &Name,
        kind: Type,
        overlay: &impl Fn(&Name) -> Option<T>,
    ) -> Found<'_, T> {
        let below_apex = |suffix: &&[u8]| suffix.len() > self.origin.wire().len();
        let path: SmallVec<[&[u8]; 8]> = name.suffixes().take_while(below_apex).collect();
        if path.is_empty()
            && let Some(value) = overlay(name)
        {
            return Found::Overlay(value);
        }
        let (mut encloser, mut node) = (self.origin.clone(), Some(APEX));
        for step in path.iter().rev().filter_map(|step| Name::from_wire(step)) {
            if let Some(set) = node.and_then(|node| self.set(node, Type::DNAME)) {
                return Found::Redirection(set);
            }
            let last = step == *name;
            node = self.names.find(step.wire());
            match (overlay(&step), node) {
                (Some(value), _) if last => return Found::Overlay(value),
                (Some(_), _) => {}
                (None, Some(node)) => match self.set(node, Type::NS) {
                    // DS is the one type that lives on the parent's side of a cut.
                    Some(servers) if !(last && kind == Type::DS) => return Found::Cut(servers),
                    _ => {}
                },
                (None, None) => {
                    node = encloser.child(b"*").and_then(|star| self.names.find(star.wire()));
                    break;
                }
            }
            encloser = step;
        }
        node.map_or(Found::Nothing, Found::Node)
    }

    fn best_set(&self, node: Node, kind: Type) -> Option<RecordSet<'_>> {
        match kind {
            // One set is enough, and leaves little to amplify (RFC 8482, section 4.1).
            Type::ANY => self.sets_at(node).next(),
            _ => self.set(node, kind).or_else(|| self.set(node, Type::CNAME)),
        }
    }
}

/// The answer section in order, and how the search ended.
pub struct Answer<'z, T> {
    pub links: SmallVec<[Link<'z>; 2]>,
    /// The last name that was looked up.
    pub name: Name,
    pub end: End<'z, T>,
}

/// A part of the answer section.
pub enum Link<'z> {
    /// Records under the name that was asked for, which a wildcard's own name is not.
    Records(Name, RecordSet<'z>),
    /// The CNAME that a DNAME implies.
    Synthesized { alias: Name, ttl: u32, target: Box<Name> },
}

/// What became of the last name in the chain.
pub enum End<'z, T> {
    /// The links are all that this zone has to say.
    Done,
    NoData,
    NoName,
    /// The name belongs to the child zone with these name servers.
    Referral(RecordSet<'z>),
    /// A DNAME would make the name longer than a name can be.
    TooLong,
    Overlay(T),
}

enum Found<'z, T> {
    Node(Node),
    Cut(RecordSet<'z>),
    Redirection(RecordSet<'z>),
    Overlay(T),
    Nothing,
}
