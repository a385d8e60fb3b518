//! Keeps the warnings that a boot would log.

use std::sync::{Mutex, PoisonError};

use log::{LevelFilter, Log, Metadata, Record};

use crate::error::plain_message;

struct Collector(Mutex<Vec<String>>);

static COLLECTOR: Collector = Collector(Mutex::new(Vec::new()));

/// What `work` gives, and each warning and error that it logs, once.
pub fn collect<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    let _ = log::set_logger(&COLLECTOR);
    log::set_max_level(LevelFilter::Warn);
    let outcome = work();
    (outcome, std::mem::take(&mut COLLECTOR.0.lock().unwrap_or_else(PoisonError::into_inner)))
}

impl Log for Collector {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let message = plain_message(record);
        let mut messages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !messages.contains(&message) {
            messages.push(message);
        }
    }

    fn flush(&self) {}
}
