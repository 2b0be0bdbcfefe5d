//! Suggests a cure for a line that does not load. No hint quotes the line, because it may be part of a key.

pub(crate) const BACKSLASH: &str = r"a backslash in double quotes starts an escape; put a Windows path in single quotes: 'C:\Users\eng\plant.key'";
const BARE: &str =
    r#"a range, an address, a length of time or a word needs quotes, as in "10-19", "127.0.0.1:502" or "3s""#;

/// Returns a hint for a line of TOML that was refused, if the line shows a common mistake.
pub(crate) fn for_line(line: &str, is_syntax_error: bool) -> Option<String> {
    if line.trim_start().starts_with("```") {
        return Some("this is the fence around an example; take it out".to_owned());
    }
    let code = line.split('#').next().unwrap_or_default();
    let value = match code.split_once('=') {
        Some((_, value)) if is_syntax_error => value,
        _ => "",
    };
    let mut quoted_parts = value.split('"').skip(1).step_by(2);
    if quoted_parts.any(|quoted| quoted.contains('\\')) {
        return Some(BACKSLASH.to_owned());
    }
    // Word processors put in quotes and spaces that look right and are not.
    if let Some(foreign) = code.chars().find(|character| !character.is_ascii()) {
        return Some(format!("this line holds U+{:04X}; retype it in plain ASCII", u32::from(foreign)));
    }
    let unquoted_parts = value.split('"').step_by(2);
    let mut words = unquoted_parts.flat_map(|part| part.split([',', '[', ']', '{', '}']));
    if words.any(needs_quotes) {
        return Some(BARE.to_owned());
    }
    None
}

/// Whether a word that stands outside double quotes is no TOML value.
fn needs_quotes(word: &str) -> bool {
    let word = word.rsplit('=').next().unwrap_or_default().trim();
    !word.is_empty() && !word.starts_with('\'') && toml::de::DeValue::parse(word).is_err()
}
