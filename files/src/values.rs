//! Kinds of value that several files share, each read as leniently as is unambiguous.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::IpAddr;
use std::ops::{Deref, RangeInclusive};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, Visitor};

/// A value as typed, whether or not it was put in quotes.
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ScalarVisitor;
        impl Visitor<'_> for ScalarVisitor {
            type Value = Scalar;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number or a string")
            }
            fn visit_i64<E>(self, number: i64) -> Result<Scalar, E> {
                Ok(Scalar(number.to_string()))
            }
            fn visit_f64<E>(self, number: f64) -> Result<Scalar, E> {
                Ok(Scalar(number.to_string()))
            }
            fn visit_str<E>(self, text: &str) -> Result<Scalar, E> {
                Ok(Scalar(text.trim().to_owned()))
            }
        }
        deserializer.deserialize_any(ScalarVisitor)
    }
}

/// Lets an enum of words be written in any case. It must derive `Deserialize` with `#[serde(remote = "Self")]`.
#[doc(hidden)]
#[macro_export]
macro_rules! any_case {
    ($($words:ty),+) => {$(
        impl<'de> serde::Deserialize<'de> for $words {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let $crate::Scalar(word) = serde::Deserialize::deserialize(deserializer)?;
                Self::deserialize(serde::de::IntoDeserializer::into_deserializer(word.to_ascii_lowercase()))
            }
        }
    )+};
}

/// A value of any type that parses from text.
#[derive(Debug, Clone, PartialEq)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        text.parse().map(Text).map_err(|cause| de::Error::custom(format!("`{text}`: {cause}")))
    }
}

/// A number from `MIN` to `MAX`, written as `16`, `"16"` or `"0x10"`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Number<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        match parse_number(&text) {
            Some(number) if (MIN..=MAX).contains(&number) => Ok(Number(number)),
            _ => Err(de::Error::custom(format!("`{text}` is not a number from {MIN} to {MAX}"))),
        }
    }
}

/// Parses a decimal number, or a hexadecimal one after `0x`.
pub fn parse_number(text: &str) -> Option<u32> {
    let text = text.trim();
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// Parses a range such as `"1-6"`, or a single number. Both ends are included, and neither may exceed `max`.
pub fn parse_range(text: &str, max: u32) -> Result<RangeInclusive<u32>, String> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    match (parse_number(first), parse_number(last)) {
        (Some(first), Some(last)) if first > last => Err("the range runs backwards".to_owned()),
        (Some(first), Some(last)) if last <= max => Ok(first..=last),
        (Some(300_001..=465_536), _) => {
            Err("this looks like a reference in a manual; it goes under `references`".to_owned())
        }
        _ => Err(format!("expected a number from 0 to {max}, or a range such as \"1-6\"")),
    }
}

/// One value, or a list of them.
#[derive(Debug, Clone, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> List<Text<T>> {
    /// Unwraps the parsed values.
    pub fn into_values(self) -> Vec<T> {
        self.0.into_iter().map(|Text(value)| value).collect()
    }
}

impl<T> Deref for List<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ListVisitor<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
            type Value = Vec<T>;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value or a list of values")
            }
            fn visit_bool<E: de::Error>(self, switch: bool) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(switch.into_deserializer())?])
            }
            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }
            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }
            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
                Ok(vec![T::deserialize(MapAccessDeserializer::new(table))?])
            }
            fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items))
            }
        }
        deserializer.deserialize_any(ListVisitor(PhantomData)).map(List)
    }
}

/// The name of a device, role or client. It is safe in any log, label or file name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Name(Arc<str>);

impl FromStr for Name {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let allowed = |character: char| character.is_alphanumeric() || "-_.".contains(character);
        if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err("a name is 1 to 64 bytes of letters, digits, `-`, `_` or `.`")
        }
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Text::deserialize(deserializer).map(|Text(name)| name)
    }
}

/// The name of a role. It may have single spaces between words, as the roles in certificates do.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoleName(pub Name);

impl FromStr for RoleName {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.len() <= 64 && text.split(' ').all(|word| word.parse::<Name>().is_ok()) {
            Ok(Self(Name(text.into())))
        } else {
            Err(
                "a role's name is 1 to 64 bytes of letters, digits, `-`, `_` or `.`, with single spaces between words",
            )
        }
    }
}

impl<'de> Deserialize<'de> for RoleName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Text::deserialize(deserializer).map(|Text(name)| name)
    }
}

impl Deref for Name {
    type Target = str;
    fn deref(&self) -> &str {
        &self.0
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A length of time such as `"3s"`, of at most an hour.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Interval(pub Duration);

impl FromStr for Interval {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match humantime::parse_duration(text) {
            Ok(length) if length <= Duration::from_secs(3600) => Ok(Self(length)),
            Ok(_) => Err("longer than the limit of one hour"),
            Err(_) => Err("expected a time with its unit, such as \"3s\" or \"250ms\""),
        }
    }
}

/// An IP network, or a single address.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Network(IpNet);

impl Network {
    /// Returns the network's lowest address.
    pub fn first(&self) -> IpAddr {
        self.0.network()
    }

    /// Whether the network holds an address. An IPv4 address that is mapped into IPv6 counts as IPv4.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Returns the fewest networks that hold the same addresses, in order.
    pub fn simplify(networks: &[Self]) -> Vec<Self> {
        let networks: Vec<IpNet> = networks.iter().map(|Self(network)| *network).collect();
        IpNet::aggregate(&networks).into_iter().map(Self).collect()
    }
}

impl Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() { self.0.addr().fmt(f) } else { self.0.fmt(f) }
    }
}

impl FromStr for Network {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self(address.to_canonical().into()));
        }
        match text.parse::<IpNet>() {
            Ok(network) if network == network.trunc() => Ok(Self(network)),
            // An interface address pasted with its prefix would silently admit the whole network.
            Ok(network) => {
                Err(format!("write {} for the host or {} for the network", network.addr(), network.trunc()))
            }
            Err(_) => Err("expected an IP address, or a network such as 192.168.1.0/24".to_owned()),
        }
    }
}
