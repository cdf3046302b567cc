//! The policy language, with which a delegation constrains an invocation's arguments.
//!
//! Where the specification can be read two ways, the reading that grants less is taken: `!=` is
//! false when its selector does not resolve, and so is `any` over nothing. Likewise, what a
//! policy requires must be there as it is written, and what it forbids is forbidden in any spelling.

use std::cmp::Ordering;

use ipld_core::ipld::Ipld;

use super::selector::{Selector, members};
use crate::{
    budget::{Budget, OverBudget},
    dag_json,
    fields::as_list,
};

/// Statements that must all hold.
#[derive(Debug, Clone)]
pub struct Policy(Vec<(Statement, String)>);

#[derive(Debug, Clone)]
enum Statement {
    And(Vec<Statement>),
    Or(Vec<Statement>),
    Not(Box<Statement>),
    Unequal(Selector, Ipld),
    Test(Selector, Test),
}

#[derive(Debug, Clone)]
enum Test {
    Equal(Ipld),
    Compare(Ipld, fn(Ordering) -> bool),
    /// The literal parts between the wildcards.
    Like(Vec<String>),
    All(Box<Statement>),
    Any(Box<Statement>),
}

/// What a statement's being true does to the grant. Each `not` turns one into the other.
#[derive(Clone, Copy, PartialEq)]
enum Sense {
    Requires,
    Forbids,
}

/// A value as it was sent, and others that mean the same.
#[derive(Clone, Copy)]
struct Spellings<'a> {
    sent: &'a Ipld,
    others: &'a [Ipld],
}

impl Policy {
    /// `None` unless `statements` is a list of well-formed statements.
    pub fn parse(statements: Ipld) -> Option<Self> {
        let with_text = |statement: Ipld| {
            let text = format!("{:.200}", dag_json::encode(&statement));
            Some((Statement::parse(statement)?, text))
        };
        as_list(statements, with_text).map(Self)
    }

    /// The first statement that `arguments` do not satisfy, as text.
    pub fn broken_by(&self, arguments: &Ipld) -> Option<&str> {
        self.broken_within(arguments, &[], &mut Budget::default())
    }

    pub(super) fn broken_within(
        &self,
        arguments: &Ipld,
        other_spellings: &[Ipld],
        budget: &mut Budget,
    ) -> Option<&str> {
        let value = Spellings { sent: arguments, others: other_spellings };
        let broken = self.0.iter().find(|(statement, _)| {
            !statement.holds(value, Sense::Requires, budget).unwrap_or(false)
        });
        broken.map(|(_, text)| text.as_str())
    }
}

impl Statement {
    fn parse(statement: Ipld) -> Option<Self> {
        let mut parts = as_list(statement, Some)?.into_iter();
        let operator = String::try_from(parts.next()?).ok()?;
        let boxed = |inner: Ipld| Self::parse(inner).map(Box::new);
        Some(match (operator.as_str(), parts.next()?, parts.next(), parts.next()) {
            ("and", inner, None, None) => Self::And(as_list(inner, Self::parse)?),
            ("or", inner, None, None) => Self::Or(as_list(inner, Self::parse)?),
            ("not", inner, None, None) => Self::Not(boxed(inner)?),
            (operator, Ipld::String(selector), Some(operand), None) => {
                let is_number = matches!(operand, Ipld::Integer(_) | Ipld::Float(_));
                let test = match operator {
                    "==" => Test::Equal(operand),
                    "!=" => return Some(Self::Unequal(Selector::parse(&selector)?, operand)),
                    "<" if is_number => Test::Compare(operand, Ordering::is_lt),
                    "<=" if is_number => Test::Compare(operand, Ordering::is_le),
                    ">" if is_number => Test::Compare(operand, Ordering::is_gt),
                    ">=" if is_number => Test::Compare(operand, Ordering::is_ge),
                    "like" => Test::Like(split_glob(&String::try_from(operand).ok()?)),
                    "all" => Test::All(boxed(operand)?),
                    "any" => Test::Any(boxed(operand)?),
                    _ => return None,
                };
                Self::Test(Selector::parse(&selector)?, test)
            }
            _ => return None,
        })
    }

    fn holds(
        &self,
        value: Spellings<'_>,
        sense: Sense,
        budget: &mut Budget,
    ) -> Result<bool, OverBudget> {
        budget.spend(1)?;
        let holds = |each: &Self| each.holds(value, sense, budget);
        match self {
            Self::And(inner) => Ok(!finds(false, inner.iter().map(holds))?),
            Self::Or(inner) => Ok(inner.is_empty() || finds(true, inner.iter().map(holds))?),
            Self::Not(inner) => Ok(!inner.holds(value, sense.opposite(), budget)?),
            Self::Unequal(selector, operand) => {
                let resolves = value.any(selector, sense, budget, |_, _| Ok(true))?;
                let sense = sense.opposite();
                let equals = |found: &Ipld, budget: &mut Budget| {
                    budget.spend_on(operand)?;
                    Ok(equal(found, operand, sense))
                };
                Ok(resolves && !value.any(selector, sense, budget, equals)?)
            }
            Self::Test(selector, test) => value
                .any(selector, sense, budget, |found, budget| test.passes(found, sense, budget)),
        }
    }
}

impl Test {
    fn passes(&self, value: &Ipld, sense: Sense, budget: &mut Budget) -> Result<bool, OverBudget> {
        let mut holds_of = |inner: &Statement, member: &Ipld| {
            inner.holds(Spellings { sent: member, others: &[] }, sense, budget)
        };
        Ok(match (self, value, members(value)) {
            (Self::Equal(operand), ..) => {
                budget.spend_on(operand)?;
                equal(value, operand, sense)
            }
            (Self::Compare(operand, accepts), ..) => compare(value, operand).is_some_and(accepts),
            (Self::Like(parts), Ipld::String(text), _) => {
                budget.spend(parts.len())?;
                budget.spend_on(value)?;
                matches_glob(parts, text)
            }
            (Self::All(inner), _, Some(members)) => {
                !finds(false, members.map(|member| holds_of(inner, member)))?
            }
            (Self::Any(inner), _, Some(members)) => {
                finds(true, members.map(|member| holds_of(inner, member)))?
            }
            _ => false,
        })
    }
}

impl Sense {
    fn opposite(self) -> Self {
        match self {
            Self::Requires => Self::Forbids,
            Self::Forbids => Self::Requires,
        }
    }
}

impl Spellings<'_> {
    /// Whether what `selector` picks `passes`, in any spelling that counts in this `sense`.
    fn any(
        self,
        selector: &Selector,
        sense: Sense,
        budget: &mut Budget,
        passes: impl Fn(&Ipld, &mut Budget) -> Result<bool, OverBudget>,
    ) -> Result<bool, OverBudget> {
        let others = if sense == Sense::Forbids { self.others } else { &[] };
        for spelling in [self.sent].into_iter().chain(others) {
            if let Some(selected) = selector.select(spelling, budget)?
                && passes(&selected, budget)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn finds(
    wanted: bool,
    mut verdicts: impl Iterator<Item = Result<bool, OverBudget>>,
) -> Result<bool, OverBudget> {
    verdicts
        .find(|verdict| !matches!(verdict, Ok(found) if *found != wanted))
        .transpose()
        .map(|found| found.is_some())
}

/// Deep equality, where `1` is `1.0`. To forbid a link is to forbid its multihash.
fn equal(a: &Ipld, b: &Ipld, sense: Sense) -> bool {
    match (a, b) {
        (Ipld::List(a), Ipld::List(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b, sense))
        }
        (Ipld::Map(a), Ipld::Map(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.0 == b.0 && equal(a.1, b.1, sense))
        }
        (Ipld::Link(a), Ipld::Link(b)) if sense == Sense::Forbids => a.hash() == b.hash(),
        _ => compare(a, b).map_or_else(|| a == b, Ordering::is_eq),
    }
}

fn compare(a: &Ipld, b: &Ipld) -> Option<Ordering> {
    match (a, b) {
        (Ipld::Integer(a), Ipld::Integer(b)) => Some(a.cmp(b)),
        (Ipld::Float(a), Ipld::Float(b)) => a.partial_cmp(b),
        // The whole parts are compared as integers, since a float cannot hold every one.
        (Ipld::Integer(a), Ipld::Float(b)) => {
            Some(a.cmp(&(*b as i128)).then(0.0.partial_cmp(&b.fract())?))
        }
        (Ipld::Float(_), Ipld::Integer(_)) => compare(b, a).map(Ordering::reverse),
        _ => None,
    }
}

fn split_glob(pattern: &str) -> Vec<String> {
    let mut parts = Vec::new();
    let mut part = String::new();
    let mut characters = pattern.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '*' => parts.push(std::mem::take(&mut part)),
            '\\' => part.push(characters.next_if_eq(&'*').unwrap_or('\\')),
            other => part.push(other),
        }
    }
    parts.push(part);
    parts
}

fn matches_glob(parts: &[String], text: &str) -> bool {
    let [first, middle @ .., last] = parts else {
        return parts.first().is_some_and(|whole| whole == text);
    };
    let between = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after = |rest, part: &String| {
        Some(part)
            .filter(|part| part.len() <= str::len(rest))
            .and_then(|part| Some(str::split_once(rest, part)?.1))
    };
    between.and_then(|between| middle.iter().try_fold(between, after)).is_some()
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;

    use super::*;

    fn holds(statement: Ipld, arguments: &Ipld) -> bool {
        Policy::parse(ipld!([statement])).unwrap().broken_by(arguments).is_none()
    }

    #[test]
    fn edges_that_the_vectors_leave_out() {
        let arguments = ipld!({"n": 9_007_199_254_740_993_i64, "t": "aba", "none": []});
        for (statement, expected) in [
            (ipld!([">", ".n", 9_007_199_254_740_992.0]), true),
            (ipld!([">", ".t", 0]), false),
            (ipld!(["like", ".t", "ab*ba"]), false),
            (ipld!(["like", ".t", "*b*"]), true),
            (ipld!(["like", ".t", "ab"]), false),
            (ipld!(["like", ".n", "*"]), false),
            (ipld!(["all", ".none", ["==", ".", 1]]), true),
            (ipld!(["any", ".none", ["==", ".", 1]]), false),
            (ipld!(["all", ".t", ["and", []]]), false),
            (ipld!(["!=", ".absent.deeper", 1]), false),
        ] {
            assert_eq!(holds(statement.clone(), &arguments), expected, "{statement:?}");
        }
    }

    #[test]
    fn a_link_is_required_as_written_and_forbidden_under_any_codec() {
        let link = |codec, text: &str| {
            Ipld::Link(waymark_block::Digest::sha256(text.as_bytes()).to_cid(codec).unwrap())
        };
        let x = link(0x70, "x");
        let verdicts = |statement: Ipld| {
            [link(0x70, "x"), link(0x55, "x"), link(0x70, "y")].map(|root| {
                holds(statement.clone(), &ipld!({"root": root.clone(), "shards": [root]}))
            })
        };
        for forbids in [
            ipld!(["!=", ".root", x.clone()]),
            ipld!(["not", ["==", ".root", x.clone()]]),
            ipld!(["all", ".shards", ["!=", ".", x.clone()]]),
            ipld!(["not", ["any", ".shards", ["==", ".", x.clone()]]]),
            ipld!(["!=", ".shards", [x.clone()]]),
        ] {
            assert_eq!(verdicts(forbids.clone()), [false, false, true], "{forbids:?}");
        }
        for requires in [ipld!(["==", ".root", x.clone()]), ipld!(["not", ["!=", ".root", x]])] {
            assert_eq!(verdicts(requires.clone()), [true, false, false], "{requires:?}");
        }
    }

    #[test]
    fn a_malformed_statement_voids_the_policy() {
        for statement in [
            ipld!([]),
            ipld!(["=", ".", 1]),
            ipld!(["<", ".", "1"]),
            ipld!(["not"]),
            ipld!(["==", ".", 1, 2]),
            ipld!(["or", [1]]),
        ] {
            assert!(Policy::parse(ipld!([statement])).is_none());
        }
    }

    #[test]
    fn running_out_of_steps_grants_nothing_even_under_not() {
        let costly =
            |size| ipld!(["any", ".", ["or", Ipld::List(vec![ipld!(["==", ".", 1]); size])]]);
        let zeros = Ipld::List(vec![ipld!(0); 2000]);
        assert!(holds(ipld!(["not", costly(2)]), &zeros));
        assert!(!holds(ipld!(["not", costly(2000)]), &zeros));
    }
}
