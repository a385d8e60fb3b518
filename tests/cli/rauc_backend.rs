//! `slotctl tryboot` and `slotctl rauc-backend`, called as RAUC calls it.

use std::fs;

use crate::status::record;
use crate::support::{Desk, assert_says};

const BACKEND: &str = "rauc-backend --bootfs bootfs --status record --reboot-param reboot-param";
const AUTOBOOT: &str = "bootfs/autoboot.txt";
const DEFAULT_A: &str = "[all]\ntryboot_a_b=1\nboot_partition=2\n[tryboot]\nboot_partition=3\n";
const DEFAULT_B: &str = "[all]\ntryboot_a_b=1\nboot_partition=3\n[tryboot]\nboot_partition=2\n";

struct Pi(Desk);

impl Pi {
    fn from_the_factory() -> Self {
        let pi = Self(Desk::new());
        pi.0.write(AUTOBOOT, DEFAULT_A);
        pi.reboot();
        pi
    }

    /// Does as the firmware and the init do.
    fn reboot(&self) {
        let tryboot = fs::read(self.0.path("reboot-param")).is_ok_and(|text| text == b"0 tryboot\n");
        let _ = fs::remove_file(self.0.path("reboot-param"));
        let autoboot = self.autoboot();
        let partition = autoboot.split("boot_partition=").nth(1 + usize::from(tryboot)).unwrap();
        self.0.write("record", record(if partition.starts_with('2') { "a" } else { "b" }).to_string());
    }

    #[track_caller]
    fn call(&self, call: &str) -> String {
        self.0.succeeds(&format!("{BACKEND} {call}")).trim_end().into()
    }

    #[track_caller]
    fn refuses(&self, call: &str, cause: &str) {
        assert_says(&self.0.fails(&format!("{BACKEND} {call}")), cause);
    }

    fn install(&self, slot: &str) {
        self.call(&format!("set-state {slot} bad"));
        self.call(&format!("set-primary {slot}"));
    }

    /// The running slot, the primary one, and the states of A and B.
    fn view(&self) -> [String; 4] {
        ["get-current", "get-primary", "get-state A", "get-state B"].map(|call| self.call(call))
    }

    fn autoboot(&self) -> String {
        String::from_utf8(self.0.read(AUTOBOOT)).unwrap()
    }
}

#[test]
fn tryboot_prints_the_file_for_the_booted_slot() {
    let desk = Desk::new();
    for (slot, expected) in [("a", DEFAULT_A), ("b", DEFAULT_B)] {
        desk.write("record", record(slot).to_string());
        assert_eq!(desk.succeeds("tryboot --status record"), expected);
    }
    desk.write("record", r#"{"version":1,"degraded":[]}"#);
    assert_says(&desk.fails("tryboot --status record"), "no `boot` partition");
}

#[test]
fn an_update_is_tried_once_and_committed_by_marking_it_good() {
    let pi = Pi::from_the_factory();
    pi.install("B");
    pi.call("set-state A good");
    assert_eq!(pi.view(), ["A", "B", "good", "good"]);
    pi.reboot();
    assert_eq!(pi.view(), ["B", "A", "good", "good"]);
    assert_eq!(pi.autoboot(), DEFAULT_A);
    pi.call("set-state B good");
    assert_eq!(pi.autoboot(), DEFAULT_B);
    pi.reboot();
    assert_eq!(pi.view(), ["B", "B", "good", "good"]);
    assert_eq!(fs::read_dir(pi.0.path("bootfs")).unwrap().count(), 1);
}

#[test]
fn a_failed_try_falls_back_and_reads_as_bad_until_the_next_install() {
    let pi = Pi::from_the_factory();
    pi.install("B");
    pi.reboot();
    pi.reboot();
    pi.call("set-state A good");
    assert_eq!(pi.view(), ["A", "A", "good", "bad"]);
    pi.install("B");
    assert_eq!(pi.view(), ["A", "B", "good", "good"]);
}

#[test]
fn a_half_written_slot_is_never_entered() {
    let pi = Pi::from_the_factory();
    pi.install("B");
    pi.call("set-state B bad");
    pi.reboot();
    assert_eq!(pi.view(), ["A", "A", "good", "bad"]);
}

#[test]
fn only_the_running_slot_can_become_the_default() {
    let pi = Pi::from_the_factory();
    pi.install("B");
    pi.call("set-state B good");
    pi.call("set-primary A");
    assert_eq!(pi.view(), ["A", "A", "good", "bad"]);
    pi.install("B");
    pi.reboot();
    pi.refuses("set-state A bad", "A is the only proven slot while B is on trial");
    pi.call("set-state B bad");
    assert_eq!(pi.view(), ["B", "A", "good", "bad"]);
    assert_eq!(pi.autoboot(), DEFAULT_A);
}

#[test]
fn condemning_the_default_slot_tries_the_other() {
    let pi = Pi::from_the_factory();
    pi.call("set-state A bad");
    assert_eq!(pi.view(), ["A", "B", "bad", "good"]);
    assert_eq!(pi.autoboot(), DEFAULT_A);
}

#[test]
fn the_users_lines_are_kept_within_the_firmwares_limit() {
    let pi = Pi::from_the_factory();
    pi.0.write(AUTOBOOT, "# mine\nboot_partition=2");
    pi.call("set-primary B");
    assert_eq!(pi.autoboot(), format!("# mine\nboot_partition=2\n{DEFAULT_A}"));

    let full = format!("boot_partition=2\n#{}", "-".repeat(490));
    pi.0.write(AUTOBOOT, &full);
    pi.refuses("set-primary B", "limit of 512");
    assert_eq!(pi.autoboot(), full);
}

#[test]
fn nothing_is_guessed() {
    let pi = Pi::from_the_factory();
    pi.refuses("set-primary C", "no slot is called C");
    pi.refuses("--bootnames B,A get-current", "the init calls the running slot A");
    assert_eq!(pi.call("--bootnames A,spare get-state spare"), "good");
    pi.0.write(AUTOBOOT, "boot_partition=5\n");
    pi.refuses("set-state A good", "neither 2 nor 3");
    fs::remove_file(pi.0.path(AUTOBOOT)).unwrap();
    pi.refuses("set-state A good", "mount the bootconfig partition");
}
