//! Work that a device could hold up for ever. Each job has a thread, and is waited for only so long.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::boot::process::threads;
use crate::plan::policy::waits;

const TIMEOUT: Duration = Duration::from_secs(waits::DRIVER as u64);

pub type JobId = usize;

#[derive(Default)]
pub struct Jobs {
    /// The name of each job that is neither done nor given up on.
    pending: Mutex<Vec<Option<String>>>,
    changed: Condvar,
}

/// No thread that panics goes on, so a lock is as good as ever.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Jobs {
    pub fn start(
        &'static self,
        name: String,
        after: Vec<JobId>,
        work: impl FnOnce() + Clone + Send + 'static,
    ) -> JobId {
        let mut pending = lock(&self.pending);
        let id = pending.len();
        pending.push(Some(name));
        drop(pending);
        let job = move || {
            self.wait_for(&after);
            work();
            lock(&self.pending).get_mut(id).map(Option::take);
            self.changed.notify_all();
        };
        if threads::spawn(job.clone()).is_err() {
            job();
        }
        id
    }

    pub fn wait_for(&self, ids: &[JobId]) {
        let is_busy = |pending: &mut Vec<Option<String>>| {
            ids.iter().any(|&id| matches!(pending.get(id), Some(Some(_))))
        };
        let waited = self.changed.wait_timeout_while(lock(&self.pending), TIMEOUT, is_busy);
        let mut pending = waited.unwrap_or_else(PoisonError::into_inner).0;
        for name in ids.iter().filter_map(|&id| pending.get_mut(id)?.take()) {
            log::warn!("{name} is taking too long; going on without it");
            self.changed.notify_all();
        }
    }

    pub fn wait_for_all(&self) {
        let all: Vec<JobId> = (0..lock(&self.pending).len()).collect();
        self.wait_for(&all);
    }
}
