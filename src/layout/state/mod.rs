//! The state that outlasts a boot: directories of the data partition, and where they go in the root.

pub mod factory;
mod first_boot;
pub mod own_mounts;
mod private;
mod shared;
pub mod unused;

use own_mounts::{OwnMount, OwnMounts};

use super::Mounted;
use super::data::Convention;
use crate::error::{Error, Kind, Result};
use crate::files::Node;
use crate::plan::{Action, Base, HELD_DATA, Place, Plan, Step, StepKind, api_mount_points, is_within};
use crate::settings::{Bind, DataDevice, Device, Upper};

const JOURNAL: &str = "/var/log/journal";
const MACHINE_ID: &str = "/etc/machine-id";

/// Collects mounts in any order, and gives them parents first.
pub struct State<'a> {
    mounted: &'a Mounted<'a>,
    data_mount: String,
    own_mounts: OwnMounts<'a>,
    mounts: Vec<Kept>,
    /// A warning for each path that cannot be kept.
    skipped: Plan,
}

struct Kept {
    /// Canonical in the image.
    target: String,
    /// For a directory of the store that is bound there.
    source: Option<String>,
    /// The first mounts it.
    steps: Plan,
    /// Whether the boot is degraded, and not just warned, if the image has no place for it.
    essential: bool,
}

/// For state that has no place in the image. An image that cannot be read may well have one.
fn skipped(name: impl Into<String>, why: &str, error: Error) -> Step {
    let kind = if error.kind() == Kind::System { StepKind::KeepState } else { StepKind::SkipState };
    Step::refused(kind, name, why, error)
}

pub fn overlay_in(layer: Place, target: &str) -> Step {
    let (lower, upper, work) = (Base::Image.at(target), layer.join("upper"), layer.join("work"));
    let make = Action::Layer { like: lower.clone(), at: upper.clone() };
    let actions = vec![make, Action::Overlay { lower, upper, work, to: Base::Root.at(target) }];
    let (kind, suffix) =
        if layer.base == Base::Ram { (StepKind::ComposeRoot, " in RAM") } else { (StepKind::KeepState, "") };
    Step::new(kind, format!("overlay {target}{suffix}"), "it is to be writable", actions)
}

impl<'a> State<'a> {
    pub fn new(mounted: &'a Mounted, convention: &Convention) -> Self {
        let named = mounted.settings.data.mount_point.as_deref().unwrap_or(convention.mount_point);
        let data_mount = mounted.image.canonical(named).unwrap_or_else(|_| named.into());
        let own_mounts = OwnMounts::read(mounted.image, mounted.settings);
        Self { mounted, data_mount, own_mounts, mounts: Vec::new(), skipped: Plan::new() }
    }

    /// A path on the data partition that belongs to the booted slot.
    pub fn of_slot(&self, name: &str) -> String {
        format!("/slots/system_{}/{name}", self.mounted.root.name.as_deref().unwrap_or_default())
    }

    /// Binds `source` on `target`, filling it from the image the first time.
    pub fn keep(&mut self, target: &str, source: &str, why: &str) {
        self.keep_with(target, source, why, |_| None);
    }

    fn keep_with(&mut self, path: &str, source: &str, why: &str, prepare: impl Fn(Place) -> Option<Action>) {
        let name = format!("keep {path}");
        let target = match self.resolve(path) {
            Ok(target) => target,
            Err(error) => return self.skipped.push(skipped(name, why, error)),
        };
        if let Some(own) = self.own_mounts.over(&target).find(|own| !self.is_ours(own, &target, source)) {
            return self.give_way(path, &target, source, &own);
        }
        let factory = [path, &target].into_iter().find_map(|path| factory::copy_of(self.mounted.image, path));
        let from: Vec<Place> = [Base::Image.at(&target)].into_iter().chain(factory).collect();
        let step = self.in_store(&name, why, |store| {
            let seed = Action::Seed { from: from.clone(), to: store.at(source) };
            let bind = Action::Bind { from: store.at(source), to: Base::Root.at(&target) };
            [Some(seed), prepare(store.at(source)), Some(bind)].into_iter().flatten().collect()
        });
        self.mounts.push(Kept {
            target,
            source: Some(source.into()),
            steps: vec![step],
            essential: path == "/var",
        });
    }

    /// Whether the image asks for just what we do: to bind `source` on `target`, or an earlier bind.
    fn is_ours(&self, own: &OwnMount, target: &str, source: &str) -> bool {
        let named = self.mounted.image.canonical(&own.entry.source).unwrap_or_default();
        match own.entry.target == target {
            true => named.strip_prefix(&self.data_mount) == Some(source),
            false => {
                own.entry.target == "/usr" && self.mounted.has_usr
                    || self.mounts.iter().any(|kept| kept.target == own.entry.target)
            }
        }
    }

    /// Says what follows from leaving `path` to the image's own mount.
    fn give_way(&self, path: &str, target: &str, source: &str, OwnMount { entry, origin }: &OwnMount) {
        let reason = format!("{origin} mounts {} on {}", entry.source, entry.target);
        if matches!(entry.fstype.as_str(), "tmpfs" | "ramfs") {
            log::warn!("{path} will not last: {reason}");
        } else if entry.target != target && path != JOURNAL {
            log::warn!("{path} is not kept on the data partition: {reason}");
        } else {
            log::info!("leaving {path} to the image: {reason}");
        }
        if self.mounted.stored.list(source).is_ok_and(|names| !names.is_empty()) {
            log::warn!("files that an earlier boot kept for {path} are in {}{source}", self.data_mount);
        }
    }

    /// Whether the image means to mount another volume where the data partition would go.
    fn is_data_mount_taken(&self) -> bool {
        let Mounted { disk, data, .. } = *self.mounted;
        let Some(OwnMount { entry, origin }) = self.own_mounts.at(&self.data_mount) else { return false };
        let is_taken = match (Device::parse(&entry.source), data) {
            (Ok(Device::BySlot(name)), _) if name == "persistent" => false,
            (Ok(device), Some(data)) => !disk.is(data, &device),
            // A line for a data partition that is missing would only make the real system fail.
            (Ok(device), None) => !disk.matching(&device).is_empty(),
            (Err(_), _) => true,
        };
        if is_taken {
            log::warn!(
                "{origin} mounts {} on {}, so the data partition is not there: set data or data_mount",
                entry.source,
                entry.target
            );
        }
        is_taken
    }

    /// Where `path` leads in the image, if state may go there.
    fn resolve(&self, path: &str) -> Result<String> {
        let target = self.mounted.image.canonical(path)?;
        let mut reserved = api_mount_points().into_iter().chain([self.data_mount.as_str()]);
        match reserved.find(|reserved| target == "/" || is_within(&target, reserved)) {
            Some(reserved) => Err(error!(Invalid, "{target} would cover {reserved} or a part of it")
                .advice("choose another directory")),
            None => Ok(target),
        }
    }

    /// The step in the store, falling back on RAM.
    fn in_store(&self, name: &str, why: &str, actions: impl Fn(Base) -> Vec<Action>) -> Step {
        let in_ram = Step::new(StepKind::KeepState, format!("{name} in RAM"), why, actions(Base::Ram));
        match self.mounted.store {
            Base::Ram => in_ram,
            store => Step::new(StepKind::KeepState, name, why, actions(store)).with_fallback(in_ram),
        }
    }

    /// Makes `target` writable. The layer's name ties it to the slot and to the image in it, so a
    /// new image starts a new layer and leaves the old one as it is.
    pub fn overlay(&self, target: &str, name: &str, upper: Upper) -> Step {
        let layer =
            self.of_slot(&format!("overlay/{}/{name}", self.mounted.root.image_id(self.mounted.image)));
        let in_ram = overlay_in(Base::Ram.at(&layer), target);
        match (upper, self.mounted.store) {
            (Upper::Data, Base::Data) => overlay_in(Base::Data.at(&layer), target).with_fallback(in_ram),
            _ => in_ram,
        }
    }

    /// What no other image has. Two reproducible builds may differ in nothing but a file's contents, and
    /// a /usr of its own can change without the root.
    fn sure_identity(&self) -> Option<&'a [u8]> {
        let Mounted { root, has_usr, .. } = *self.mounted;
        let by_superblock =
            || Some(&root.volume.superblock().ok()?.filter(|it| it.is_unique)?.fingerprint[..]);
        root.verified
            .as_ref()
            .map(|verified| verified.root_hash())
            .or_else(by_superblock)
            .filter(|_| !has_usr)
    }

    /// Adds what every layout with state has, and orders the mounts.
    pub fn finish(mut self, root_is_writable: bool) -> Plan {
        let Mounted { settings, image, store, .. } = *self.mounted;
        if let Some(upper) = settings.etc_overlay {
            let target = image.canonical("/etc").unwrap_or_else(|_| "/etc".into());
            self.mounts.push(Kept {
                steps: vec![self.overlay(&target, "etc", upper)],
                target,
                source: None,
                essential: true,
            });
        }
        if settings.data.device != DataDevice::None && !self.is_data_mount_taken() {
            let bind = Action::Bind { from: store.top(), to: Base::Root.at(&self.data_mount) };
            let step = Step::new(
                StepKind::KeepState,
                format!("mount {}", self.data_mount),
                "the data partition belongs there",
                vec![bind],
            );
            self.mounts.push(Kept {
                source: None,
                target: self.data_mount.clone(),
                steps: vec![step],
                essential: true,
            });
        }
        let group = self.journal_group();
        let own = |at| Some(Action::Own { at, group, mode: 0o2755 });
        self.keep_with(JOURNAL, "/log/journal", "both slots write one journal", own);
        for bind in &settings.data.binds {
            self.keep(&bind.target, &bind.source, "the bind setting lists it");
        }
        self.share();
        self.keep_private();
        let mut plan = std::mem::take(&mut self.skipped);
        plan.extend(self.parents_first(root_is_writable));
        plan.extend(self.last_mount(root_is_writable));
        plan.push(self.machine_id(root_is_writable || settings.etc_overlay.is_some()));
        if matches!(image.follow("/etc/selinux/config"), Ok(Some(_))) {
            plan.push(Step::new(
                StepKind::Relabel,
                "list new paths",
                "the image uses SELinux",
                vec![Action::Relabel],
            ));
        }
        plan
    }

    /// A stored layer keeps the data partition open to the end. A mount that outlasts systemd's
    /// units lets its last stage make the partition read-only, and so clean.
    fn last_mount(&self, root_is_writable: bool) -> Option<Step> {
        let Mounted { settings, store, .. } = *self.mounted;
        let layers = [settings.overlay.filter(|_| root_is_writable), settings.etc_overlay];
        (store == Base::Data && layers.contains(&Some(Upper::Data))).then(|| {
            let bind = Action::Bind { from: store.top(), to: Base::Run.at(HELD_DATA) };
            Step::new(
                StepKind::HoldData,
                "hold the data for the shutdown",
                "an overlay keeps it open",
                vec![bind],
            )
        })
    }

    fn share(&mut self) {
        let (paths, skipped) = shared::paths(self.mounted.image, |path| self.resolve(path));
        for shared in &paths {
            let count = self.mounts.len();
            self.keep(&shared.path, &shared.source(), &format!("{} shares it", shared.origin));
            let push = shared.push(self.mounted.store, &paths, self.sure_identity());
            if let Some(kept) = self.mounts.get_mut(count) {
                kept.steps.push(push);
            }
        }
        self.skipped.extend(skipped);
    }

    fn keep_private(&mut self) {
        let bind = |kept: &Kept| Some(Bind { source: kept.source.clone()?, target: kept.target.clone() });
        let all = Vec::from_iter(self.mounts.iter().filter_map(bind));
        for kept in &mut self.mounts {
            if let (Some(bind), Some(step)) = (bind(kept), kept.steps.first_mut()) {
                let before_the_bind = step.actions.len().saturating_sub(1);
                step.actions.splice(
                    before_the_bind..before_the_bind,
                    private::actions(self.mounted.store, &bind, &all),
                );
            }
        }
    }

    fn parents_first(&mut self, root_is_writable: bool) -> Plan {
        self.mounts.sort_by_key(|kept| kept.target.matches('/').count());
        let mut writable = Vec::from_iter(root_is_writable.then_some("/"));
        let mut plan = Plan::new();
        for Kept { target, steps, essential, .. } in &mut self.mounts {
            if self.mounted.image.is_directory(target)
                || writable.iter().any(|parent| is_within(target, parent))
            {
                writable.push(target);
                plan.append(steps);
            } else if let Some(step) = steps.first() {
                let error =
                    error!(Invalid, "the image has no directory {target}").advice("add it to the image");
                let kind = if *essential { StepKind::KeepState } else { StepKind::SkipState };
                plan.push(Step::refused(kind, &step.name, &step.why, error));
            }
        }
        plan
    }

    fn journal_group(&self) -> u32 {
        let number_in = |path| {
            let groups = self.mounted.image.read(path).ok()??;
            let groups = String::from_utf8_lossy(&groups);
            groups.lines().find_map(|line| {
                line.strip_prefix("systemd-journal:")?.split(':').nth(1)?.trim().parse().ok()
            })
        };
        ["/etc/group", "/usr/lib/group"].into_iter().find_map(number_in).unwrap_or(0)
    }

    fn machine_id(&self, can_create: bool) -> Step {
        let (name, why) = ("keep the machine-id", "it names the journal, in both slots");
        let target = self.resolve(MACHINE_ID).and_then(|target| match self.mounted.image.node(&target)? {
            Some(Node::File { .. }) => Ok(target),
            None if can_create || self.mounts.iter().any(|kept| is_within(&target, &kept.target)) => {
                Ok(target)
            }
            _ => Err(error!(Invalid, "the image has no file {target}").advice("add an empty one")),
        });
        match target {
            Err(error) => skipped(name, why, error),
            Ok(target) => self.in_store(name, why, |store| {
                let at = store.at("/common/etc/machine-id");
                let make = Action::MachineId { at: at.clone() };
                match first_boot::is_due(self.mounted, store) {
                    true => first_boot::actions(store, make),
                    false => vec![make, Action::Bind { from: at, to: Base::Root.at(&target) }],
                }
            }),
        }
    }
}
