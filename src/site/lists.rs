//! Edits a list in a TOML file, and keeps its layout and its comments.

use toml_edit::{Array, Value};

/// Returns the space and the comments before an entry.
fn lead(entry: &Value) -> String {
    entry.decor().prefix().and_then(|text| text.as_str()).unwrap_or_default().to_owned()
}

/// Adds an entry to a list. In a list of one entry a line, the new one gets a line too.
pub(super) fn append(list: &mut Array, entry: Value) {
    let indent = list.iter().last().and_then(|last| Some(lead(last).rsplit_once('\n')?.1.to_owned()));
    let mut trailing = list.trailing().as_str().unwrap_or_default().to_owned();
    // Without a comma after it, the last entry holds the end of its line itself.
    if let Some(last) = list.iter_mut().last() {
        trailing.insert_str(0, last.decor().suffix().and_then(|text| text.as_str()).unwrap_or_default());
        if indent.is_some() && trailing.contains('\n') {
            last.decor_mut().set_suffix("");
        }
    }
    match (indent, trailing.rsplit_once('\n')) {
        (Some(indent), Some((comment, last_line))) => {
            list.push_formatted(entry.decorated(format!("{comment}\n{indent}"), ""));
            list.set_trailing(format!("\n{last_line}"));
        }
        _ => list.push(entry),
    }
}

/// Takes out the entry at an index that the list has. The comments before and after it stay.
pub(super) fn remove_at(list: &mut Array, index: usize) {
    let entry = list.remove(index);
    let lead = lead(&entry);
    let tail = entry.decor().suffix().and_then(|text| text.as_str()).unwrap_or_default();
    let following = match list.get(index) {
        Some(next) => self::lead(next),
        None => list.trailing().as_str().unwrap_or_default().to_owned(),
    };
    let after = format!("{tail}{following}");
    // Up to its last line break, the lead ends the line above.
    let joined = match lead.rsplit_once('\n') {
        Some((line_above, _)) if after.trim_start_matches([' ', '\t']).starts_with('\n') => {
            format!("{line_above}{after}")
        }
        _ if after.contains('\n') => format!("{lead}{after}"),
        Some(_) => lead,
        None if index < list.len() => lead,
        None => after,
    };
    match list.get_mut(index) {
        Some(next) => next.decor_mut().set_prefix(joined),
        None => list.set_trailing(joined),
    }
}
