//! What is wrong with the file, and where.

use std::fmt::Display;
use std::ops::Range;

/// A value with its place in the file, for faults that show only beside other values.
#[derive(Debug, Clone)]
pub struct At<T> {
    pub value: T,
    pub span: Range<usize>,
}

impl<T> At<T> {
    pub fn fault(&self, problem: impl Display, fix: impl Display) -> Fault {
        Fault::new(self.span.clone(), problem, fix)
    }
}

/// What is wrong, where, and what to do.
#[derive(Debug)]
pub struct Fault {
    pub span: Range<usize>,
    pub problem: String,
    pub fix: String,
}

impl Fault {
    pub fn new(span: Range<usize>, problem: impl Display, fix: impl Display) -> Self {
        Self { span, problem: problem.to_string(), fix: fix.to_string() }
    }
}

/// Names the nearest of `known`, then all of them.
pub fn suggest(wrong: &str, known: &[&str]) -> String {
    let wrong = wrong.to_ascii_lowercase();
    let nearest = known.iter().min_by_key(|known| strsim::osa_distance(&wrong, known));
    match (nearest, known.len()) {
        (None, _) => "there are none to choose from".into(),
        (Some(nearest), 2..=24) => {
            format!("did you mean `{nearest}`? Valid here: {}", known.join(", "))
        }
        (Some(nearest), _) => format!("did you mean `{nearest}`?"),
    }
}
