//! Rules and settings of a service that are allowed, but can have no effect.

use http::Method;

use crate::config::{Config, Rule};
use crate::matching::{Condition, Conditions};

/// Each with what to do.
pub fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for service in &config.services {
        let (file, name) = (config.path.display(), &service.name);
        for (index, rule) in service.rules.iter().enumerate() {
            let which = format!("{file}:{}: rule {} of `{name}`", rule.line, index + 1);
            if let Some(reason) = why_never(rule, &service.rules[..index]) {
                warnings.push(format!("{which} can never match: {reason}"));
            } else if rule.actions().is_empty() {
                warnings.push(format!(
                    "{which} does nothing; give it an action, such as `cache = false`"
                ));
            }
        }
        if service.https_only && config.tls.is_none() && config.routing.trusted_proxies.is_empty() {
            warnings
                .push(format!("`{name}` has `https_only`, but nothing serves HTTPS; add [tls]"));
        }
    }
    warnings
}

fn why_never(rule: &Rule, earlier: &[Rule]) -> Option<String> {
    if is_impossible(&rule.when) {
        return Some(
            "a list of it has nothing that a request can have; fill that list, or remove it".into(),
        );
    }
    if rule.unless.as_ref().is_some_and(|unless| unless.cover(&rule.when)) {
        return Some("its `unless` holds whenever its conditions do; narrow `unless`".into());
    }
    let ends_first = |other: &&Rule| {
        other.end.is_some() && other.unless.is_none() && other.when.cover(&rule.when)
    };
    let line = earlier.iter().find(ends_first)?.line;
    Some(format!("the rule at line {line} answers all its requests first; move it above that one"))
}

fn is_impossible(conditions: &Conditions) -> bool {
    let is_empty = |condition: &Condition| match condition {
        // An edge refuses these before any rule.
        Condition::Methods(all) => {
            all.iter().all(|it| [Method::CONNECT, Method::TRACE].contains(it))
        }
        Condition::Cookies(all) | Condition::Query(all) => all.is_empty(),
        Condition::Headers(all) => all.is_empty(),
        Condition::Countries(all) => all.is_empty(),
        Condition::Networks(all) => all.is_empty(),
    };
    conditions.paths.as_ref().is_some_and(Vec::is_empty) || conditions.others.iter().any(is_empty)
}
