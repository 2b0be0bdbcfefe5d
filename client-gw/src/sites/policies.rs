//! The policies that a site's servers have had, by which a restored backup shows.

use std::collections::VecDeque;

/// This many policies are remembered for a site.
const MAX_KEPT: usize = 64;

/// A policy that one server has told of.
#[derive(PartialEq)]
struct Seen {
    /// The fingerprint of the server's key.
    server: String,
    policy: [u8; 32],
}

/// The policies that a site's servers have told of, each once, oldest first.
#[derive(Default)]
pub(super) struct Policies(VecDeque<Seen>);

impl Policies {
    /// Notes a server's present policy. Returns whether the server had that one before, and had replaced it.
    pub(super) fn note(&mut self, server: String, policy: [u8; 32]) -> bool {
        let present = Seen { server, policy };
        let latest = self.0.iter().rfind(|seen| seen.server == present.server);
        let is_back = latest != Some(&present) && self.0.contains(&present);
        self.0.retain(|seen| *seen != present);
        if self.0.len() >= MAX_KEPT {
            self.0.pop_front();
        }
        self.0.push_back(present);
        is_back
    }
}
