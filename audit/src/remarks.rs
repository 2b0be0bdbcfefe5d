//! Notes on a log that are no sign of tampering, but limit what it proves.

/// A damaged log cannot make the list longer than this.
const MAX_REMARKS: usize = 1000;

/// The notes that were made so far, oldest first.
#[derive(Default)]
pub(crate) struct Remarks(pub(crate) Vec<String>);

impl Remarks {
    pub(crate) fn add(&mut self, remark: String) {
        match self.0.len() {
            ..MAX_REMARKS => self.0.push(remark),
            MAX_REMARKS => self.0.push("there are more such notes".to_owned()),
            _ => {}
        }
    }
}
