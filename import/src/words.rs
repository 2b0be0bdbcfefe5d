//! The words that sheets use for types, tables, word orders and access.

use protocols::Space;
use rust_decimal::Decimal;

use crate::WordOrder;

/// A map's type, and the word order if the sheet's word tells it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Type {
    pub(crate) name: &'static str,
    pub(crate) order: Option<WordOrder>,
}

/// Each of a map's types with its usual words, as `key` has them.
const TYPES: [(&str, &str); 11] = [
    ("bool", "bool boolean bit binary digital"),
    ("u8", "u8 uint8 byte usint"),
    ("i8", "i8 s8 int8 sint"),
    (
        "u16",
        "u16 uint16 uint word ushort hex unsignedshort unsigned16 int16u 16bitunsigned unsigned16bit unsignedint16",
    ),
    ("i16", "i16 s16 int16 sint16 int short signedshort signed16 int16s 16bitsigned signed16bit signedint16"),
    (
        "u32",
        "u32 uint32 udint dword ulong unsignedlong unsigned32 int32u 32bitunsigned unsigned32bit unsignedint32",
    ),
    (
        "i32",
        "i32 s32 int32 sint32 dint long int2 signedlong signed32 int32s 32bitsigned signed32bit signedint32",
    ),
    ("u64", "u64 uint64 ulint lword qword int64u"),
    ("i64", "i64 s64 int64 sint64 lint llong"),
    ("f32", "f32 float float32 real real32 single 32bitfloat floatingpoint ieee754"),
    ("f64", "f64 float64 double lreal real64 64bitfloat"),
];

/// The words for a word order. `le` and `little` are not among them, because they may reverse the bytes as well.
const ORDERS: [(WordOrder, &str); 2] = [
    (WordOrder::HighFirst, "highfirst highwordfirst abcd abcdefgh be big bigendian mswfirst msw"),
    (
        WordOrder::LowFirst,
        "lowfirst lowwordfirst cdab ghefcdab lswfirst lsw wordswap wordswapped swapped lowhigh 3412",
    ),
];

/// Each table with its usual words, and the function codes that work on it. 10 is 16 in hex.
const TABLES: [(Space, &str, &[u32]); 4] = [
    (Space::Holding, "holding holdingregister holdingregisters hr 4x", &[3, 6, 10, 16, 22, 23]),
    (Space::Input, "input inputregister inputregisters ir 3x", &[4]),
    (Space::Coil, "coil coils coilstatus discreteoutput 0x", &[1, 5, 15]),
    (Space::Discrete, "discrete discreteinput discreteinputs inputstatus di 1x", &[2]),
];

/// Returns a title or a word in lower case, with nothing but its letters and digits.
pub(crate) fn key(text: &str) -> String {
    text.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .take(100)
        .collect()
}

fn is_among(words: &str, key: &str) -> bool {
    words.split(' ').any(|word| word == key)
}

pub(crate) fn data_type(text: &str) -> Option<Type> {
    let key = key(text);
    let named = |word: &str| TYPES.iter().find(|(_, words)| is_among(words, word)).map(|(name, _)| *name);
    if let Some(name) = named(&key) {
        return Some(Type { name, order: None });
    }
    ORDERS.iter().find_map(|(order, words)| {
        let name = words.split(' ').find_map(|word| named(key.strip_suffix(word)?))?;
        Some(Type { name, order: Some(*order) })
    })
}

/// Reads a cell that names a word order. It fails for an order that swaps bytes, which a map cannot have.
pub(crate) fn word_order(text: &str) -> Result<Option<WordOrder>, String> {
    let key = key(text);
    if is_among("badc dcba badcfehg hgfedcba byteswap byteswapped", &key) {
        return Err(format!("the order `{text}` swaps the bytes of a register, which a map cannot say"));
    }
    Ok(ORDERS.iter().find(|(_, words)| is_among(words, &key)).map(|(order, _)| *order))
}

/// Reads a table's word, which may have a remark in brackets.
pub(crate) fn table_by_name(text: &str) -> Option<Space> {
    let key = key(text.split('(').next()?);
    TABLES.iter().find(|(_, words, _)| is_among(words, &key)).map(|(space, ..)| *space)
}

/// Reads a table's word, or function codes such as `0x03` or `FC=03,06,16`. All codes must be for one table.
pub(crate) fn table(text: &str) -> Option<Space> {
    if let Some(space) = table_by_name(text) {
        return Some(space);
    }
    let lower = text.to_ascii_lowercase().replace("fc", " ");
    let codes =
        lower.split(|character: char| !character.is_ascii_alphanumeric()).filter_map(files::parse_number);
    let mut spaces =
        codes.map(|code| TABLES.iter().find(|(.., codes)| codes.contains(&code)).map(|(space, ..)| *space));
    let first = spaces.next()??;
    if spaces.all(|space| space == Some(first)) { Some(first) } else { None }
}

/// Returns `r`, `rw`, or nothing if the word is not known.
pub(crate) fn access(text: &str) -> &'static str {
    match key(text) {
        key if is_among("r ro read readonly no false", &key) => "r",
        key if is_among("rw wr w wo write writeonly readwrite yes true", &key) => "rw",
        _ => "",
    }
}

/// Reads a number with a decimal point, or in hex.
pub(crate) fn decimal(text: &str) -> Option<Decimal> {
    match files::parse_number(text) {
        Some(number) => Some(number.into()),
        None if text.len() > 40 || text.contains('_') || text.parse::<f64>().is_err() => None,
        None if text.contains(['e', 'E']) => Decimal::from_scientific(text).ok(),
        None => text.parse().ok(),
    }
}

/// Returns the lowest and the highest raw value of a whole-number type.
pub(crate) fn extremes(name: &str) -> Option<(Decimal, Decimal)> {
    let (lowest, highest): (i128, i128) = match (name.split_at_checked(1)?, name) {
        (_, "bool") => (0, 1),
        (("u", bits), _) => (0, (1 << bits.parse::<u32>().ok()?) - 1),
        (("i", bits), _) => {
            let half = 1 << (bits.parse::<u32>().ok()? - 1);
            (-half, half - 1)
        }
        _ => return None,
    };
    let exact = |number: i128| Decimal::try_from_i128_with_scale(number, 0).ok();
    exact(lowest).zip(exact(highest))
}
