//! Boots in QEMU, one file per topic. `scripts/test boot` runs them, and installs what they need.

mod start;
