//! `ostree`: one deployment of an OSTree sysroot as `/`, in place of ostree-prepare-root.

mod deployment;
pub mod options;
pub mod signature;
#[cfg(test)]
mod tests;

use deployment::{Deployment, Link};
use options::{Options, Wish};

use super::state::own_mounts::OwnMounts;
use super::{Root, Rules, Search, plain};
use crate::error::Result;
use crate::files::{Files, Node};
use crate::format::gvariant::Value;
use crate::format::mount_options;
use crate::plan::{Action, Base, Composefs, MountFlags, Place, Plan, Step, StepKind, is_within};
use crate::settings::{CONFIG, Layout, Settings};
use crate::volume::{Disk, boot_disk, slot};

const GENERATOR: &str = "/usr/lib/systemd/system-generators/ostree-system-generator";
/// In a deployment.
const IMAGE: &str = ".ostree.cfs";
/// These two are below /run.
const PRIVATE: &str = "/ostree/.private";
const TRANSIENT_ETC: &str = "/ostree/transient-etc";

pub const RULES: Rules = Rules {
    find,
    compose: |mounted| compose(mounted.settings, mounted.image, mounted.initramfs),
    ..plain::RULES
};

/// The physical root holds every deployment and is written, so it is no slot whatever its label.
fn find(search: &Search) -> Result<Root> {
    let settings = search.settings;
    let link = Link::of(settings)?;
    let device = slot::named_root(settings).filter(|_| !settings.root.must_be_slot).ok_or_else(|| {
        error!(Invalid, "nothing names OSTree's physical root")
            .advice(format!("pass root=; with locked = yes, put it under cmdline in {CONFIG}"))
    })?;
    let open = |disk: &Disk| disk.opened(disk.find(device)?);
    Ok(Root {
        layout: Layout::Ostree,
        volume: boot_disk::choose(&search.candidates()?, settings, open)?,
        slot: None,
        name: link.slot.map(String::from),
        why: format!("root= names the {device}"),
        verified: None,
    })
}

fn compose(settings: &Settings, sysroot: &dyn Files, initramfs: &dyn Files) -> Result<Plan> {
    let link = Link::of(settings)?;
    let deployment = link.follow(sysroot)?;
    let options = Options::read(settings, initramfs, Some((sysroot, &deployment)))?;
    log::info!("the deployment is {}", deployment.top.path);
    let composefs = composefs(&options, &deployment, sysroot, initramfs)?;
    let (is_composed, read_only) = (composefs.is_some(), options.is_read_only());

    let Deployment { top, var } = &deployment;
    let (flags, _) = mount_options::split(MountFlags::empty(), &settings.root.flags);
    let bind = |from: &Place, to: &str| Action::Bind { from: from.clone(), to: Base::Root.at(to) };
    let protect = |path: &str| Action::Remount {
        at: Base::Root.at(path),
        flags: flags | MountFlags::BIND | MountFlags::RDONLY,
    };
    let node = |place: &Place| sysroot.node(&place.path).ok().flatten();
    let mut plan = Plan::new();
    let mut step =
        |name: &str, why: &str, actions| plan.push(Step::new(StepKind::ComposeRoot, name, why, actions));

    let hotfix_work = top.join(".usr-ovl-work");
    let mut has_hotfix = node(&hotfix_work).is_some();
    if has_hotfix && options.is_signed {
        log::warn!("ignored the deployment's hotfix, since nobody has signed it");
        has_hotfix = false;
    }
    if has_hotfix && (!settings.root.writable || flags.contains(MountFlags::RDONLY)) {
        let remount = Action::Remount { at: Base::Image.top(), flags: flags - MountFlags::RDONLY };
        step("make the root writable", "the hotfix overlay writes to it", vec![remount]);
    }
    let mut why = format!("{} leads to it", link.path);
    if options.is_signed {
        why += &format!(", and a key of {} has signed its image", options.key_path);
    }
    let hidden = private(Base::Run.at(PRIVATE), 0);
    let mut entering = match composefs {
        Some(composefs) => vec![hidden.clone(), Action::Composefs(composefs.into())],
        None => vec![bind(top, "/")],
    };
    entering.extend(options.transient_ro_root.then(|| protect("/")));
    step("enter the deployment", &why, entering);

    let mut physical = vec![bind(&Base::Image.top(), "/sysroot")];
    if read_only {
        physical.extend([bind(var, &format!("/sysroot{}", var.path)), protect("/sysroot")]);
    }
    step("mount /sysroot", "libostree works on the physical root", physical);

    let boot = Base::Image.at("/boot");
    let has_entries =
        node(&boot) == Some(Node::Directory) && matches!(node(&boot.join("loader")), Some(Node::Link(_)));
    if has_entries && node(&top.join("boot")) == Some(Node::Directory) {
        let mut actions = vec![bind(&boot, "/boot")];
        actions.extend(read_only.then(|| protect("/boot")));
        step("mount /boot", "the boot entries are on the physical root", actions);
    }

    // Only the composefs is verified, and not the checkout under it.
    let shipped = if is_composed { Base::Root.top() } else { top.clone() };
    let etc = top.join(if options.transient_etc { "usr/etc" } else { "etc" });
    if options.transient_etc {
        let layer = Base::Run.at(TRANSIENT_ETC);
        let overlay = overlay(shipped.join("usr/etc"), layer.join("upper"), layer.join("work"), "/etc");
        step("mount /etc", "etc.transient is set", vec![private(layer, 0o700), overlay]);
    } else if read_only || is_composed {
        let why = if is_composed {
            "the image has only the commit's"
        } else {
            "libostree expects that under a read-only sysroot"
        };
        step("mount /etc", why, vec![bind(&etc, "/etc")]);
    }

    let usr = shipped.join("usr");
    if has_hotfix {
        step(
            "mount /usr",
            "it has a hotfix",
            vec![overlay(usr, top.join(".usr-ovl-upper"), hotfix_work, "/usr")],
        );
    } else if !is_composed {
        step("mount /usr", "its files are the repository's own", vec![bind(&usr, "/usr"), protect("/usr")]);
    }

    if !mounts_var_itself(settings, &DeploymentFiles { sysroot, top, etc: &etc }) {
        step("mount /var", "a stateroot's deployments share it", vec![bind(var, "/var")]);
    }
    let mut runtime_files = Vec::from_iter((!is_composed).then_some(hidden));
    runtime_files.push(Action::OstreeState { deployment: top.clone(), facts: facts(&options, is_composed) });
    // libostree read this stamp until 2023.6.
    runtime_files.extend(read_only.then(|| Action::write("/run/ostree-sysroot-ro.stamp", "")));
    step("brief libostree", "it must know how it was booted", runtime_files);
    Ok(plan)
}

/// `None` where `/` is to be the deployment's directory. No fault of an image leads to that.
fn composefs(
    options: &Options,
    deployment: &Deployment,
    sysroot: &dyn Files,
    initramfs: &dyn Files,
) -> Result<Option<Composefs>> {
    let image = deployment.top.join(IMAGE);
    match (options.composefs, sysroot.node(&image.path)?) {
        (Wish::No, _) => return options.check_no_root_layer().map(|()| None),
        (Wish::Maybe, None) => {
            log::info!("it has no composefs image");
            return options.check_no_root_layer().map(|()| None);
        }
        (_, Some(Node::File { .. })) => {}
        _ => {
            return Err(error!(Invalid, "composefs is enabled, but there is no image {}", image.path)
                .advice("deploy with an ostree that has composefs, or set composefs.enabled = no"));
        }
    }
    let digest = options
        .is_signed
        .then(|| signature::signed_digest(deployment, sysroot, initramfs, &options.key_path));
    Ok(Some(Composefs {
        image,
        objects: Base::Image.at("/ostree/repo/objects"),
        requires_verity: options.requires_verity,
        digest: digest.transpose()?,
        layer: options.has_root_layer().then(|| Base::Run.at(PRIVATE).join("root")),
        is_writable: options.transient_root,
    }))
}

/// The generator's `var.mount` gives way to any other, as our bind would not. It reads the kernel's
/// own command line, and only systemd runs it.
fn mounts_var_itself(settings: &Settings, deployment: &dyn Files) -> bool {
    let runs_generator = deployment.is_program(GENERATOR)
        && settings.real_system.generators.mount_ostree_var
        && settings
            .init
            .as_ref()
            .is_none_or(|init| init.ends_with("/systemd") || init.ends_with("/sbin/init"));
    runs_generator || OwnMounts::read(deployment, settings).at("/var").is_some()
}

/// The deployment as it will be as `/`.
struct DeploymentFiles<'a> {
    sysroot: &'a dyn Files,
    top: &'a Place,
    etc: &'a Place,
}

impl DeploymentFiles<'_> {
    fn locate(&self, path: &str) -> String {
        match path.strip_prefix("/etc").filter(|_| is_within(path, "/etc")) {
            Some(rest) => format!("{}{rest}", self.etc.path),
            None => format!("{}{path}", self.top.path),
        }
    }
}

impl Files for DeploymentFiles<'_> {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        self.sysroot.node(&self.locate(path))
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        self.sysroot.contents(&self.locate(path))
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        self.sysroot.names(&self.locate(path))
    }
}

fn overlay(lower: Place, upper: Place, work: Place, to: &str) -> Action {
    Action::Overlay { lower, upper, work, to: Base::Root.at(to) }
}

fn private(at: Place, mode: u32) -> Action {
    Action::Own { at, group: 0, mode }
}

/// Those of ostree-prepare-root, in its order.
fn facts(options: &Options, is_composed: bool) -> Vec<(&'static str, Value)> {
    let mut facts = vec![
        ("root.transient", Value::Boolean(options.has_root_layer())),
        ("root.transient-ro", Value::Boolean(options.transient_ro_root)),
    ];
    if options.is_signed {
        facts.push(("composefs.signed", Value::Text(options.key_path.clone())));
    }
    if is_composed {
        facts.push(("composefs", Value::Boolean(true)));
        facts.push(("composefs.verity", Value::Boolean(options.requires_verity)));
    }
    facts.push(("sysroot-ro", Value::Boolean(options.is_read_only())));
    if options.transient_etc {
        facts.push(("transient-etc", Value::Text(Base::Run.at(TRANSIENT_ETC).to_string())));
    }
    facts
}
