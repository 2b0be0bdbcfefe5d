//! The settings of the audit log.

use std::sync::Arc;

use audit::{Rules, Settings};
use serde::Deserialize;

/// What becomes of commands while the log cannot be written.
#[derive(Clone, Copy, PartialEq, Default, Deserialize)]
#[serde(remote = "Self", rename_all = "lowercase")]
pub(crate) enum OnAuditFailure {
    #[default]
    Continue,
    Refuse,
}

files::any_case!(OnAuditFailure);

/// All that the recorder needs from the configuration and the policy.
#[derive(Clone)]
pub(crate) struct AuditSettings {
    pub(crate) log: Settings,
    pub(crate) rules: Arc<Rules>,
    pub(crate) maps: Arc<[(files::Name, String)]>,
    pub(crate) on_failure: OnAuditFailure,
}
