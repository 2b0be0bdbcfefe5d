//! Takes tables and keys out of a TOML file by their lines, so that the comments above and below them stay.

use std::ops::Range;

use toml_edit::{Document, Item, Table};

use super::draft::Draft;

/// Takes a key or a table out of the table that `parents` lead to. Returns whether it was there.
pub(super) fn remove_item(draft: &mut Draft, parents: &[&str], name: &str) -> anyhow::Result<bool> {
    let mut edited = draft.document()?;
    let document = Document::parse(draft.text.clone())?;
    let parent = parents.iter().try_fold(document.as_item(), |item, key| item.get(key));
    let Some((key, item)) = parent.and_then(|parent| parent.as_table_like()?.get_key_value(name)) else {
        return Ok(false);
    };
    // A key of an inline table shares its line with others.
    let own_lines = if parent.is_some_and(Item::is_table) { key.span().zip(item.span()) } else { None };
    match (item, own_lines) {
        (Item::Table(table), _) if !table.is_dotted() && !table.is_implicit() => cut(draft, spans(table)),
        (Item::Table(table), _) if parent.is_some_and(Item::is_table) => {
            // Each value of a table without a heading has lines of its own.
            let values = table.get_values().into_iter().filter_map(|(_, value)| value.span());
            cut(draft, values.chain(spans(table)).collect());
        }
        (Item::Value(_), Some((key, value))) => {
            draft.text.replace_range(lines_of(&draft.text, key.start..value.end), "")
        }
        _ => {
            let parent = parents.iter().try_fold(edited.as_item_mut(), |item, key| item.get_mut(key));
            parent.and_then(Item::as_table_like_mut).and_then(|all| all.remove(name));
            draft.text = edited.to_string();
        }
    }
    Ok(true)
}

/// Returns where a table stands in its file, from its heading to its last value, and likewise each table within it.
pub(super) fn spans(table: &Table) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    if let Some(heading) = table.span().filter(|_| !table.is_dotted() && !table.is_implicit()) {
        let ends = table.get_values().into_iter().filter_map(|(_, value)| value.span()).map(|span| span.end);
        found.push(heading.start..ends.fold(heading.end, usize::max));
    }
    for (_, item) in table {
        found.extend(
            item.as_table()
                .into_iter()
                .chain(item.as_array_of_tables().into_iter().flatten())
                .flat_map(spans),
        );
    }
    found
}

/// Returns the whole lines that a span touches.
fn lines_of(text: &str, span: Range<usize>) -> Range<usize> {
    let start = text.get(..span.start).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
    let rest = text.get(span.end..).unwrap_or_default().split_once('\n').map_or("", |(_, rest)| rest);
    start..text.len() - rest.len()
}

/// Deletes the lines that these spans touch, and one empty line after each.
pub(super) fn cut(draft: &mut Draft, mut spans: Vec<Range<usize>>) {
    spans.sort_by_key(|span| std::cmp::Reverse(span.start));
    for span in spans {
        let mut lines = lines_of(&draft.text, span);
        lines.end += usize::from(draft.text.get(lines.end..).is_some_and(|rest| rest.starts_with('\n')));
        draft.text.replace_range(lines, "");
    }
}
