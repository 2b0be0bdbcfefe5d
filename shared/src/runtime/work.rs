//! The way back for the results of slow work.
//!
//! A host runs a job on another thread, and then wakes its owner with `Input::Done`. The result itself goes through
//! a typed queue that the owner holds. So it cannot be taken for something else, or dropped for being of a wrong type.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::host::{Done, Job};

/// The results of one owner's jobs, in the order in which they finished.
pub struct Results<T>(Arc<Mutex<VecDeque<T>>>);

/// The end of a `Results` that other threads put into.
pub(crate) struct Outlet<T>(Weak<Mutex<VecDeque<T>>>);

impl<T> Default for Results<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Send + 'static> Results<T> {
    /// Makes a job whose result comes here. The work is skipped if the owner is gone when its turn comes.
    pub fn job(&self, work: impl FnOnce() -> T + Send + 'static) -> Job {
        let outlet = self.outlet();
        Box::new(move || {
            if outlet.is_wanted() {
                outlet.put(work());
            }
            wake_up()
        })
    }

    /// Returns the oldest result that has not been taken.
    pub fn take(&self) -> Option<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).pop_front()
    }

    pub(crate) fn outlet(&self) -> Outlet<T> {
        Outlet(Arc::downgrade(&self.0))
    }
}

impl<T> Outlet<T> {
    /// Whether the owner is still there.
    pub(crate) fn is_wanted(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub(crate) fn put(&self, result: T) {
        if let Some(results) = self.0.upgrade() {
            results.lock().unwrap_or_else(PoisonError::into_inner).push_back(result);
        }
    }
}

/// Returns what tells an owner to look at its results.
pub(crate) fn wake_up() -> Done {
    Box::new(())
}
