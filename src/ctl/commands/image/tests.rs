//! The plans, against a device that is only data.

use super::device::{Device, Esp};
use super::install::{self, Options, Update};
use super::plan::{Action, Plan};
use super::remove;
use super::role::Pair;
use super::slots::{self, State};
use crate::ctl::host::lvm::Group;
use crate::ctl::loaders::systemd_boot::listing::Listing;
use crate::ctl::loaders::systemd_boot::menu::{Entry, Menu};
use crate::ctl::loaders::systemd_boot::release::{KNOWN, Lines};
use crate::ctl::payload::Version;
use crate::error::Result;

const HASH: &str = "0123456789abcdef";
const REPLACING: Options = Options { validate: false, replace_fallback: true };

fn entry(revision: &str, counter: &str) -> Entry {
    let version = Version::new(revision, HASH);
    Entry {
        path: format!("/boot/EFI/Linux/{}", version.uki_name(counter)).into(),
        size: 10,
        listing: listing(&format!("IMAGE_ID=nixos\nIMAGE_VERSION={revision}")),
        boots: Some(version),
    }
}

fn listing(os_release: &str) -> Result<Listing, String> {
    Ok(Listing::Uki { os_release: Lines::of_assignments(os_release), profiles: Vec::new() })
}

/// Each word is a slot of 100 and 4 bytes: a version with any counter, or `empty`. The first runs.
fn device(slots: &str, free: u64) -> Device {
    let (mut group, mut menu) =
        (Group { free, extent: 4, volumes: vec![("persist".into(), 8)] }, Menu::default());
    for word in slots.split(' ') {
        let (revision, counter) = word.split_at(word.find('+').unwrap_or(word.len()));
        let suffix = if word == "empty" { "empty_0".into() } else { format!("{revision}_{HASH}") };
        group.volumes.extend([(format!("root_{suffix}"), 100), (format!("verity_{suffix}"), 4)]);
        menu.entries.extend((word != "empty").then(|| entry(revision, counter)));
    }
    let esp = Esp { path: "/boot".into(), free: 25, cluster: 1, is_read_only: false };
    Device {
        system: "x86_64-linux".into(),
        running: menu.entries[0].boots.clone(),
        group,
        menu,
        esp,
        in_use: Vec::new(),
        loader_version: None,
    }
}

fn update(revision: &str, device: &Device) -> Update {
    let entry = entry(revision, "");
    let is_on_the_menu = device.menu.entries.iter().any(|it| it.boots == entry.boots && it.is_listed());
    Update {
        system: None,
        version: Version::new(revision, HASH),
        sizes: Pair([100, 3]),
        entry,
        is_on_the_menu,
    }
}

fn install(device: &Device, revision: &str, options: Options) -> Result<Plan> {
    install::plan(device, &update(revision, device), options)
}

fn actions(plan: Result<Plan>) -> Vec<Action> {
    plan.unwrap().steps.into_iter().flat_map(|step| step.actions).collect()
}

fn refusal(plan: Result<Plan>) -> String {
    plan.unwrap_err().to_string()
}

/// As the real tools would, with their refusals.
fn after(mut device: Device, actions: &[Action]) -> Device {
    for action in actions {
        let Device { group: Group { volumes, free, .. }, menu, .. } = &mut device;
        let place = |name: &String| volumes.iter().position(|(own, _)| own == name);
        let file = |path: &std::path::PathBuf| menu.entries.iter().position(|entry| entry.path == *path);
        match action {
            Action::Delete(path) => drop(menu.entries.remove(file(path).unwrap())),
            Action::Rename { from, to } => {
                assert_eq!(place(to), None, "{action}");
                let place = place(from).unwrap();
                volumes[place].0 = to.clone();
            }
            Action::Create { volume, size } => {
                assert_eq!(place(volume), None, "{action}");
                *free -= size;
                volumes.push((volume.clone(), *size));
            }
            Action::Extend { volume, size } => {
                let place = place(volume).unwrap();
                *free -= size - std::mem::replace(&mut volumes[place].1, *size);
            }
            Action::Write { volume, size, .. } => {
                assert!(volume.contains("_empty_") && volumes[place(volume).unwrap()].1 >= *size, "{action}");
            }
            Action::Copy { from, to } => {
                assert_eq!(file(to), None, "{action}");
                menu.entries.push(Entry { path: to.clone(), ..menu.entries[file(from).unwrap()].clone() });
            }
            Action::AddUki(path) => {
                assert_eq!(file(path), None, "{action}");
                menu.entries.push(entry(path.to_str().unwrap().split('-').nth(1).unwrap(), "+3"));
            }
            Action::AddEntry { path, text } => {
                assert_eq!(file(path), None, "{action}");
                let revision = text.split("ghaf-").nth(1).unwrap().split('-').next().unwrap();
                let listing = Ok(Listing::Text(Lines::of_config(text.as_bytes())));
                menu.entries.push(Entry { path: path.clone(), listing, ..entry(revision, "") });
            }
            Action::SetDefault(pattern) => menu.defaults.insert(0, pattern.to_string()),
            Action::ClearOneShot => menu.one_shot = None,
            Action::CheckPayload | Action::Activate(_) | Action::ReadBack(_) => {}
        }
    }
    device
}

/// `1:good 2:on trial`, and a `?` for a slot that lacks a volume.
fn summary(device: &Device) -> String {
    let word = |slot: &slots::Slot| {
        let doubt = if slot.has_both_volumes() { "" } else { "?" };
        format!("{}:{}{doubt}", slot.version.revision, slot.state().name())
    };
    Vec::from_iter(slots::of(device).iter().map(word)).join(" ")
}

/// On which every release of systemd-boot must agree.
#[track_caller]
fn next(device: &Device) -> String {
    let [first, others @ ..] = KNOWN.map(|it| device.menu.next(it).unwrap().boots.clone().unwrap().revision);
    assert!(others.iter().all(|other| *other == first), "{first} {others:?}");
    first
}

#[test]
fn an_install_takes_the_slot_least_worth_keeping_and_is_finished_after_a_cut_at_any_action() {
    for (slots, free, expected) in [
        ("2 1 empty", 104, "1:good 2:good 5:on trial"),
        ("2 1", 104, "1:good 2:good 5:on trial"),
        ("2 1", 100, "2:good 5:on trial"),
        ("2 1 3+0-3", 104, "1:good 2:good 5:on trial"),
        ("2 1 3+3", 104, "1:good 2:good 5:on trial"),
        ("3 1 2", 0, "2:good 3:good 5:on trial"),
        ("7 empty", 0, "5:on trial 7:good"),
    ] {
        let before = device(slots, free);
        let all = actions(install(&before, "5", REPLACING));
        assert!(matches!(all.last(), Some(Action::AddUki(_))));
        for cut in 0..=all.len() {
            let torn = after(before.clone(), &all[..cut]);
            assert!(slots::of(&torn).iter().any(|slot| slot.is_running && slot.state() == State::Good));
            let done = after(torn.clone(), &actions(install(&torn, "5", REPLACING)));
            assert_eq!(
                (summary(&done).as_str(), next(&done).as_str()),
                (expected, "5"),
                "{slots}, cut {cut}"
            );
            assert!(slots::of(&done).iter().all(|slot| slot.entries.len() == 1), "{slots}, cut {cut}");
            assert_eq!(actions(install(&done, "5", REPLACING)), []);
        }
    }
}

#[test]
fn a_removal_starts_with_the_uki_and_is_finished_after_a_cut_at_any_action() {
    let before = device("2 1 empty", 0);
    let all = actions(remove::plan(&before, "1", None));
    assert!(matches!(all[0], Action::Delete(_)));
    for cut in 0..all.len() {
        let torn = after(before.clone(), &all[..cut]);
        let done = after(torn.clone(), &actions(remove::plan(&torn, "1", Some("0123456789ABCDEF00"))));
        assert_eq!(summary(&done), "2:good empty:empty empty:empty");
    }
}

#[test]
fn whatever_the_default_was_a_failed_update_falls_back() {
    let pinned = entry("2", "").name();
    for (slots, default) in [("2", None), ("2", Some(pinned.as_str())), ("7", None), ("7", Some("ghaf-5-*"))]
    {
        let mut before = device(slots, 104);
        before.menu.one_shot = default.map(String::from);
        before.menu.defaults.extend(default.map(String::from));
        let all = actions(install(&before, "5", Options::default()));
        assert_eq!(all.contains(&Action::SetDefault("ghaf*")), default.is_some());
        for (counter, expected) in [("+3", "5"), ("+1-2", "5"), ("", "5"), ("+0-3", slots)] {
            let mut done = after(before.clone(), &all);
            *done.menu.entries.last_mut().unwrap() = entry("5", counter);
            assert_eq!(next(&done), expected, "{slots} {default:?} {counter}");
        }
    }
}

#[test]
fn a_debug_install_stays_the_fallback_and_others_volumes_are_left_alone() {
    let mut before = device("1", 104);
    before.group.volumes =
        ["root_0", "verity_0", "root_backup", "root_home_old"].map(|name| (name.into(), 100)).into();
    (before.running, before.in_use) = (None, vec!["root_0".into()]);
    let path = "/boot/loader/entries/nixos-generation-1.conf".into();
    let lines = Lines::of_config(b"linux /a\nsort-key nixos\nversion 9\nmachine-id ab");
    before.menu.entries = vec![Entry { path, size: 1, listing: Ok(Listing::Text(lines)), boots: None }];
    before.menu.defaults = vec!["nixos-generation-1.conf".into()];
    let mut done = after(before.clone(), &actions(install(&before, "5", REPLACING)));
    assert_eq!((summary(&done).as_str(), next(&done).as_str()), ("0:good 5:on trial", "5"));
    done.menu.entries[1] = entry("5", "+0-3");
    assert_eq!(done.next_boot().unwrap().name(), "nixos-generation-1.conf");
    assert!(refusal(remove::plan(&done, "0", None)).contains("is running"));
}

#[test]
fn a_payload_is_checked_whole_before_it_costs_a_version() {
    let starts_with_check =
        |slots, options| actions(install(&device(slots, 0), "5", options))[0] == Action::CheckPayload;
    assert!(starts_with_check("2 1", REPLACING) && starts_with_check("2 3+3", Options::default()));
    assert!(!starts_with_check("2 empty", REPLACING));
    assert!(starts_with_check("2 empty", Options { validate: true, ..REPLACING }));
}

#[test]
fn a_half_written_uki_does_not_keep_its_own_install_off_a_full_esp() {
    let mut cut = device("2 5+3", 0);
    cut.esp.free = 1;
    cut.menu.entries[1] = Entry { size: 2, listing: Err("it starts with zeros".into()), ..entry("5", "+3") };
    let actions = actions(install(&cut, "5", Options::default()));
    assert!(matches!(actions[..], [Action::Delete(_), .., Action::AddUki(_)]));
}

#[test]
fn what_would_lose_something_or_cannot_fit_is_refused() {
    let says = |plan, text: &str| {
        let said = refusal(plan);
        assert!(said.contains(text), "{said}");
    };
    let plain = Options::default();
    says(install(&device("2 1", 100), "5", plain), "replace version 1 (0123456789abcdef), the only good one");
    says(install(&device("2", 100), "5", REPLACING), "pool has 100 B free, and the update needs 104 B more");

    let mut full = device("2 empty", 0);
    full.esp.free = 10;
    says(install(&full, "5", plain), "/boot has 10 B free, and the UKI needs 11 B");

    let mut two = device("2 1", 0);
    let foreign = Update { system: Some("aarch64-linux".into()), ..update("5", &two) };
    says(install::plan(&two, &foreign, plain), "the update is for aarch64-linux");
    says(install::plan(&two, &Update { is_on_the_menu: false, ..update("2", &two) }, REPLACING), "is in use");
    says(remove::plan(&two, "2", None), "is running");
    says(remove::plan(&two, "3", None), "installed: 1 (0123456789abcdef), 2 (");
    says(remove::plan(&two, "1", Some("")), "no version 1 with the hash");
    two.group.volumes.push(("root_1_ffffffffffffffff".into(), 4));
    says(remove::plan(&two, "1", None), "more than one slot has version 1");
    assert_eq!(actions(remove::plan(&two, "1", Some("ff"))).len(), 1);
    two.in_use.push(format!("root_1_{HASH}"));
    says(remove::plan(&two, "1", Some("01")), "is in use");
}

#[test]
fn a_slot_that_is_too_small_is_extended() {
    let before = device("2 empty", 20);
    let large = Update { sizes: Pair([117, 3]), ..update("5", &before) };
    let all = actions(install::plan(&before, &large, Options::default()));
    assert_eq!(all[0], Action::Extend { volume: "root_empty_0".into(), size: 120 });
    assert_eq!(after(before, &all).group.free, 0);
}

/// As NixOS writes it. Some releases of systemd-boot sort this by `nixos` and 26.11, and others by nothing.
const OF_NIXOS: &str = "ID=nixos\nIMAGE_ID=\"\"\nIMAGE_VERSION=\"\"\nVERSION=\"26.11 (Zokor)\"";

#[test]
fn beside_ghafs_own_uki_an_update_wins_and_falls_back_in_every_release_and_after_any_cut() {
    for revision in ["5", "27"] {
        let mut before = device("2 empty", 0);
        before.menu.entries[0].listing = listing(OF_NIXOS);
        let all = actions(install(&before, revision, Options::default()));
        for cut in 0..=all.len() {
            let torn = after(before.clone(), &all[..cut]);
            assert_eq!(next(&torn), if cut < all.len() { "2" } else { revision });
            let mut done = after(torn.clone(), &actions(install(&torn, revision, Options::default())));
            assert_eq!(summary(&done), format!("2:good {revision}:on trial"));
            assert_eq!(next(&done), revision);
            *done.menu.entries.last_mut().unwrap() = entry(revision, "+0-3");
            assert_eq!(next(&done), "2", "{revision}, cut {cut}");
        }
    }
}

#[test]
fn no_cut_leaves_ghafs_updater_two_ukis_of_one_version() {
    let before = device("7 empty", 0);
    let all = actions(install(&before, "5", Options::default()));
    for cut in 0..=all.len() {
        let torn = after(before.clone(), &all[..cut]);
        let counted = torn.menu.entries.iter().filter_map(|entry| Version::of_uki_name(&entry.id()));
        assert!(counted.filter(|version| version.revision == "7").count() <= 1, "cut {cut}");
    }
}

#[test]
fn a_version_that_failed_earlier_does_not_become_the_fallback() {
    let before = device("7 8+0-3 empty", 0);
    let mut done = after(before.clone(), &actions(install(&before, "5", Options::default())));
    *done.menu.entries.last_mut().unwrap() = entry("5", "+0-3");
    assert_eq!(next(&done), "7");
}
