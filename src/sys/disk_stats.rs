//! How much work a device has finished.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

/// In a block device's `stat`: the sectors read, written and discarded, and the flushes. The others include
/// the requests in flight and their time, which grow on a disk that has stopped.
const COMPLETED: [usize; 4] = [2, 6, 13, 15];

/// A count that changes whenever the device at `path` completes a request.
pub fn completed(path: &str) -> u64 {
    let Ok(node) = std::fs::metadata(path) else { return 0 };
    if !node.file_type().is_block_device() {
        return pages_written();
    }
    let (major, minor) = (rustix::fs::major(node.rdev()), rustix::fs::minor(node.rdev()));
    let stats = super::attribute(&format!("/sys/dev/block/{major}:{minor}/stat"));
    let fields = Vec::from_iter(stats.split_whitespace());
    COMPLETED.iter().filter_map(|&index| fields.get(index)?.parse().ok()).fold(0, u64::wrapping_add)
}

/// On any device. Raw flash has no counters of its own.
fn pages_written() -> u64 {
    let stats = super::attribute("/proc/vmstat");
    stats.lines().find_map(|line| line.strip_prefix("nr_written ")?.parse().ok()).unwrap_or(0)
}
