use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::files::fake::Tree;
use crate::format::reader::{Reader, Source};
use crate::volume::BlockDevice;

const MIB: u32 = 1 << 20;

/// An MBR with four blank partitions of 1 MiB, which counts how often it is read.
struct Counting(Arc<AtomicUsize>);

impl Source for Counting {
    fn fill(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        self.0.fetch_add(1, Relaxed);
        buffer.fill(0);
        if offset == 0 {
            for (entry, number) in buffer[446..510].chunks_mut(16).zip(1..) {
                entry.copy_from_slice(
                    &[0, 0x83, number * MIB / 512, MIB / 512].map(u32::to_le_bytes).concat(),
                );
            }
            buffer[510..512].copy_from_slice(&[0x55, 0xaa]);
        }
        Ok(())
    }
}

/// The reads of each of `count` disks that come one by one, with a fruitless search after each.
fn reads(count: usize) -> Vec<usize> {
    let settings = Settings::load(b"root=LABEL=absent", &Tree(&[])).unwrap();
    let (mut disks, counters) = (Disks::default(), Vec::from_iter((0..count).map(|_| Arc::default())));
    for (index, counter) in counters.iter().enumerate() {
        let (name, reader) =
            (format!("disk{index}"), Reader::new(Counting(Arc::clone(counter)), (5 * MIB).into()));
        disks.add(
            BlockDevice::new(&name, String::new(), 512, reader, Rc::new(crate::volume::NoKernel)),
            &settings,
        );
        let search = Search { settings: &settings, firmware: &Firmware::default(), disks: &disks };
        assert!(search.by_name_or_slot().is_err());
        #[cfg(feature = "lvm")]
        disks.add_logical_volumes();
    }
    assert!(disks.0.iter().all(|disk| disk.volumes.len() == 5));
    counters.iter().map(|counter| counter.load(Relaxed)).collect()
}

#[test]
fn no_device_is_probed_twice() {
    let once = reads(1)[0];
    assert!(once > 4, "{once} reads cannot have probed four partitions");
    assert_eq!(reads(16), [once; 16]);
}
