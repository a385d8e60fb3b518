//! The real machine: each action of a plan, as system calls.

use std::rc::Rc;
use std::time::Duration;

use super::devices::loader::Loader;
use super::devices::monitor::Monitor;
use super::process::{shell, watchdog};
use super::root::stage::{self, Staging};
use super::root::{machine_id, runtime, tree};
use super::volumes::mapper::{self, Mapper};
use super::volumes::{block, checker, emmc, growth};
use crate::error::{Error, Result};
use crate::files::{Directory, Files};
#[cfg(feature = "luks")]
use crate::format::reader::Reader;
use crate::plan::{Action, Base, Step, packing_advice};
use crate::sequence::Machine;
use crate::settings::{Settings, Stage};
use crate::sys::clock;
use crate::volume::BlockDevice;

pub struct Executor<'a> {
    settings: &'a Settings,
    pub loader: Loader<'a>,
    monitor: Monitor,
    mapper: Mapper,
    staging: Staging,
    /// The timeout to set, until the watchdog has appeared.
    unarmed_watchdog: Option<u32>,
}

impl<'a> Executor<'a> {
    pub fn new(settings: &'a Settings) -> Result<Self> {
        watchdog::allow(watchdog::STEP);
        let unarmed_watchdog = settings.watchdog.filter(|&seconds| !watchdog::arm(seconds));
        let loader = Loader::new(settings);
        settings.modules.load.chunks(1).for_each(|module| loader.load(module));
        let monitor = Monitor::new(&loader)?;
        Ok(Self {
            settings,
            loader,
            monitor,
            mapper: Mapper::default(),
            staging: Staging::new()?,
            unarmed_watchdog,
        })
    }

    /// Lets go of every device and key, and adds what only we know to the sequence's error.
    pub fn finish<T>(mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_ok() {
            self.loader.finish_all();
            self.arm_watchdog();
            if self.unarmed_watchdog.is_some() {
                log::warn!("watchdog is set, but there is no /dev/watchdog0: pack its driver with --module");
            }
        }
        outcome.map_err(|error| match self.loader.mismatch {
            Some(mismatch) => error.seen(mismatch).advice("build the initramfs with this kernel's modules"),
            None => error,
        })
    }

    fn arm_watchdog(&mut self) {
        self.unarmed_watchdog = self.unarmed_watchdog.filter(|&seconds| !watchdog::arm(seconds));
    }

    fn dispatch(&mut self, action: &Action) -> Result<()> {
        let staging = &mut self.staging;
        match action {
            Action::Refuse(error) => Err(error.clone()),

            Action::Partition { disk, device, entry } => block::expect_partition(disk, device, entry),
            Action::Map(mapping) => self.mapper.map(mapping),
            Action::TryVerity(mapping) => mapper::try_verity(mapping),
            Action::Extend { name, size } => self.mapper.extend(name, *size),
            #[cfg(feature = "luks")]
            Action::Unlock(unlock) => super::volumes::unlock::open(unlock, &mut self.mapper),
            Action::Protect { device } => block::protect(device),
            Action::WriteProtect { disk, size } => emmc::write_protect(disk, *size),
            Action::Patch { device, patches } => block::patch(device, patches),

            Action::AdvanceClock { created, last_used } => checker::advance_clock(*created, *last_used),
            Action::Check { program, device, force, repair } => {
                checker::check(program, device, *force, *repair)
            }
            Action::Format { program, device, label } => checker::format(program, device, label),
            Action::GrowFileSystem { device, block_size } => growth::grow(device, *block_size),
            Action::FinishGrowth { device } => growth::finish(device),

            Action::Mount(mount) => staging.mount(mount),
            Action::Bind { from, to } => staging.bind(from, to),
            Action::Remount { at, flags } => staging.remount(at, *flags),
            Action::Overlay { lower, upper, work, to } => staging.overlay(lower, upper, work, to),

            Action::Reset { keep } => tree::reset(staging, keep),
            Action::Seed { from, to } => tree::seed(staging, from, to),
            Action::Layer { like, at } => tree::make_layer(staging, like, at),
            Action::Own { at, group, mode } => tree::own(staging, at, *group, *mode),
            Action::Push { from, to, overwrite, except } => tree::push(staging, from, to, *overwrite, except),
            Action::MachineId { at } => machine_id::ensure(staging, at),
            Action::Relabel => staging.list_new_paths(),

            Action::Write { path, contents } => runtime::write(path, contents),
            Action::Link { path, target } => runtime::link(path, target),
        }
    }
}

impl Machine for Executor<'_> {
    fn new_disks(&mut self) -> Vec<BlockDevice> {
        let disks = self.monitor.new_disks(&self.loader);
        self.arm_watchdog();
        disks
    }

    fn wait(&mut self, missing: Error, has_deadline: bool) -> Result<()> {
        self.monitor.wait(missing, has_deadline.then_some(self.settings.timeout), &self.loader)
    }

    fn linger_for(&mut self, disk: &str) -> bool {
        self.monitor.linger_for(disk)
    }

    fn begin(&mut self, _: &Step) {}

    fn perform(&mut self, action: &Action) -> Result<()> {
        watchdog::allow(watchdog::STEP);
        let drivers = action.drivers();
        self.loader.load(&[drivers.as_slice(), &action.helpers()].concat());
        self.dispatch(action).map_err(|error| match drivers.iter().find(|driver| !self.loader.has(driver)) {
            Some(driver) => error.or_advice(&packing_advice(driver)),
            None if drivers.is_empty() => error,
            None => error.or_advice("the kernel's own message, before this one, says more"),
        })
    }

    fn expect(&mut self, modules: &[String]) {
        self.loader.start(modules);
    }

    #[cfg(feature = "luks")]
    fn read_mapping(&mut self, unlock: &crate::plan::Unlock, _: &Reader) -> Result<Reader> {
        super::volumes::unlock::read(&unlock.luks.name)
    }

    fn files(&self, base: Base) -> Rc<dyn Files> {
        Rc::new(Directory(stage::directory(base).into()))
    }

    fn reach(&mut self, stage: Stage) {
        if stage == Stage::Disk && self.settings.delay > 0 {
            log::info!("waiting {} s, as rootdelay asks", self.settings.delay);
            self.loader.finish_all();
            self.arm_watchdog();
            watchdog::allow(self.settings.delay.saturating_add(watchdog::STEP));
            std::thread::sleep(Duration::from_secs(self.settings.delay.into()));
        }
        if self.settings.breaks.contains(&stage) && !self.settings.locked {
            shell::open(&format!("stopped before the {}; leave it to go on", stage.name()));
        }
        assert!(!(self.settings.drill && stage == Stage::Init), "slotinit.break=panic asked for this");
    }

    fn microseconds(&self) -> u64 {
        clock::uptime().as_micros() as u64
    }
}
