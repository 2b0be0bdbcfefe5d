//! Levels, and a route's choice among those that its client holds.

use std::fmt;
use std::str::FromStr;

/// The number of the role that a request acts in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Level(pub u8);

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Which of its client's roles a route acts in. It is the route's `level`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
#[non_exhaustive]
pub enum LevelChoice {
    /// Whichever role allows the request.
    Any,
    /// The role with the highest Level.
    Highest,
    /// The role with the lowest Level.
    #[default]
    Lowest,
    /// The role with this Level.
    Fixed(Level),
}

impl LevelChoice {
    /// Returns the Level that a request states. `held` are the client's Levels, lowest first.
    pub fn stated(self, mut held: impl DoubleEndedIterator<Item = Level>) -> Level {
        match self {
            Self::Lowest => held.next().unwrap_or_default(),
            Self::Highest | Self::Any => held.next_back().unwrap_or_default(),
            Self::Fixed(level) => level,
        }
    }

    /// Returns the Levels in which a request is judged that states `stated`. There is at least one.
    ///
    /// A request whose client's roles have changed on its way is judged as the route's next one will be.
    pub fn candidates(
        self,
        stated: Level,
        held: impl DoubleEndedIterator<Item = Level> + Clone,
    ) -> Vec<Level> {
        if held.clone().next().is_none() {
            return vec![stated];
        }
        match self {
            Self::Any => held.collect(),
            Self::Lowest | Self::Highest => vec![self.stated(held)],
            Self::Fixed(_) => vec![stated],
        }
    }
}

impl FromStr for LevelChoice {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let number = match text.strip_prefix("0x") {
            Some(digits) => u8::from_str_radix(digits, 16),
            None => text.parse(),
        };
        match (text.as_str(), number) {
            ("any", _) => Ok(Self::Any),
            ("lowest", _) => Ok(Self::Lowest),
            ("highest", _) => Ok(Self::Highest),
            (_, Ok(level)) => Ok(Self::Fixed(Level(level))),
            (_, Err(_)) => Err("expected a number from 0 to 255, \"any\", \"lowest\" or \"highest\""),
        }
    }
}

/// Prints the choice as `client.toml` has it.
impl fmt::Display for LevelChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lowest => f.write_str("\"lowest\""),
            Self::Highest => f.write_str("\"highest\""),
            Self::Any => f.write_str("\"any\""),
            Self::Fixed(level) => level.fmt(f),
        }
    }
}
