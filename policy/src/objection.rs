//! A refusal as an operator is told it.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::Denial;

/// Why a request is refused, in the plant's words where the policy has them.
#[derive(Debug, Clone, PartialEq)]
pub struct Objection(Box<Parts>);

#[derive(Debug, Clone, PartialEq)]
struct Parts {
    denial: Denial,
    process_rule: Option<ProcessRule>,
    words: Option<String>,
    /// The map that holds the broken bound, if the policy does not.
    map: Option<PathBuf>,
    line: Option<usize>,
}

/// The kind of rule that refuses a command whose values are within their bounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ProcessRule {
    Step,
    Condition,
    Rate,
    /// What a rule needs could not be read.
    Unreadable,
}

impl From<Denial> for Objection {
    fn from(denial: Denial) -> Self {
        Self(Box::new(Parts {
            line: denial.limit_line(),
            denial,
            process_rule: None,
            words: None,
            map: None,
        }))
    }
}

impl Objection {
    /// Returns the nearest of the whitelist's plain reasons.
    pub fn denial(&self) -> &Denial {
        &self.0.denial
    }

    /// Returns the name under which events and metrics count it.
    pub fn code(&self) -> &'static str {
        match self.0.process_rule {
            None => self.0.denial.code(),
            Some(ProcessRule::Step) => "step",
            Some(ProcessRule::Condition) => "condition",
            Some(ProcessRule::Rate) => "rate",
            Some(ProcessRule::Unreadable) => "state",
        }
    }

    /// Whether the command is refused only because what its rules need could not be read.
    pub fn is_unreadable(&self) -> bool {
        self.0.process_rule == Some(ProcessRule::Unreadable)
    }

    /// Returns the line of the limit or the condition that was broken, if one was.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }

    /// Returns the map that the line is in, unless it is in the policy.
    pub fn map(&self) -> Option<&Path> {
        self.0.map.as_deref()
    }

    pub(crate) fn process_rule(&self) -> Option<ProcessRule> {
        self.0.process_rule
    }

    pub(crate) fn has_words(&self) -> bool {
        self.0.words.is_some()
    }

    pub(crate) fn worded(mut self, words: String) -> Self {
        self.0.words = Some(words);
        self
    }

    pub(crate) fn by(mut self, rule: ProcessRule, line: usize) -> Self {
        self.0.process_rule = Some(rule);
        self.0.line = Some(line);
        self
    }

    pub(crate) fn in_map(mut self, map: Option<&Path>) -> Self {
        self.0.map = map.map(Path::to_owned);
        self
    }
}

impl fmt::Display for Objection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.words {
            Some(words) => f.write_str(words),
            None => self.0.denial.fmt(f),
        }
    }
}

impl std::error::Error for Objection {}
