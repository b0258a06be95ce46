//! The `test` of an `esi:when`.

use std::borrow::Cow;
use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::variable::{Request, Variable, literal};

const MAX_DEPTH: usize = 16;
/// The longer of two that start alike comes first.
const COMPARISONS: [(&[u8], &[Ordering]); 6] = [
    (b"==", &[Equal]),
    (b"!=", &[Less, Greater]),
    (b"<=", &[Less, Equal]),
    (b">=", &[Greater, Equal]),
    (b"<", &[Less]),
    (b">", &[Greater]),
];

#[derive(Debug)]
pub enum Expression {
    Any(Vec<Self>),
    All(Vec<Self>),
    Not(Box<Self>),
    Compare(Operand, &'static [Ordering], Operand),
    /// It is neither empty nor `false`.
    Is(Operand),
}

#[derive(Debug)]
pub enum Operand {
    Variable(Variable),
    Literal(Vec<u8>),
}

struct Parser<'a> {
    rest: &'a [u8],
    is_personal: bool,
}

impl Expression {
    /// Also says whether it reads a [personal](Variable::is_personal) variable.
    pub fn parse(text: &[u8]) -> Option<(Self, bool)> {
        let mut parser = Parser { rest: text, is_personal: false };
        let expression = parser.any(0)?;
        parser.rest.trim_ascii().is_empty().then_some((expression, parser.is_personal))
    }

    pub fn holds(&self, request: &Request) -> bool {
        match self {
            Self::Any(all) => all.iter().any(|it| it.holds(request)),
            Self::All(all) => all.iter().all(|it| it.holds(request)),
            Self::Not(inner) => !inner.holds(request),
            Self::Is(operand) => !matches!(&*operand.value(request), b"" | b"false"),
            Self::Compare(left, orders, right) => {
                let (left, right) = (left.value(request), right.value(request));
                let number = |text: &[u8]| {
                    str::from_utf8(text).ok()?.parse::<f64>().ok().filter(|it| it.is_finite())
                };
                let order = number(&left)
                    .zip(number(&right))
                    .and_then(|(left, right)| left.partial_cmp(&right));
                // What is missing is neither less nor more than anything.
                let is_ordering = *orders != [Equal] && *orders != [Less, Greater];
                !(is_ordering && (left.is_empty() || right.is_empty()))
                    && orders.contains(&order.unwrap_or_else(|| left.cmp(&right)))
            }
        }
    }
}

impl Operand {
    fn value<'a>(&'a self, request: &Request<'a>) -> Cow<'a, [u8]> {
        match self {
            Self::Variable(variable) => variable.value(request),
            Self::Literal(text) => text.into(),
        }
    }
}

impl Parser<'_> {
    fn any(&mut self, depth: usize) -> Option<Expression> {
        let mut all = vec![self.all(depth)?];
        while self.take(b"||") || self.take(b"|") {
            all.push(self.all(depth)?);
        }
        Some(Expression::Any(all))
    }

    fn all(&mut self, depth: usize) -> Option<Expression> {
        let mut all = vec![self.term(depth)?];
        while self.take(b"&&") || self.take(b"&") {
            all.push(self.term(depth)?);
        }
        Some(Expression::All(all))
    }

    fn term(&mut self, depth: usize) -> Option<Expression> {
        if depth == MAX_DEPTH {
            return None;
        }
        if self.take(b"!") {
            return Some(Expression::Not(self.term(depth + 1)?.into()));
        }
        if self.take(b"(") {
            return self.any(depth + 1).filter(|_| self.take(b")"));
        }
        let left = self.operand()?;
        Some(match COMPARISONS.iter().find(|(sign, _)| self.take(sign)) {
            Some((_, orders)) => Expression::Compare(left, orders, self.operand()?),
            None => Expression::Is(left),
        })
    }

    fn operand(&mut self) -> Option<Operand> {
        let text = self.rest.trim_ascii_start();
        if let Some((variable, rest)) = Variable::parse(text) {
            (self.rest, self.is_personal) = (rest, self.is_personal || variable.is_personal());
            return Some(Operand::Variable(variable));
        }
        let value;
        (value, self.rest) = literal(text)?;
        Some(Operand::Literal(value.into()))
    }

    fn take(&mut self, sign: &[u8]) -> bool {
        self.rest.trim_ascii_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }
}
