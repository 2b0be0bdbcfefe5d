//! Asks the operator before a change.

use std::io::Write;

/// Asks a question on standard error. Only `y` or `yes` is a yes, and so the end of the input is a no.
pub(crate) fn ask(question: &str) -> anyhow::Result<bool> {
    write!(std::io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"))
}

/// Asks a question that `--yes` does not answer. `deed` ends the sentence "This would".
pub(crate) fn ask_in_person(yes: bool, deed: &str) -> anyhow::Result<bool> {
    anyhow::ensure!(!yes, "that would {deed}; run it without --yes");
    ask(&format!("This would {deed}. Go on?"))
}
