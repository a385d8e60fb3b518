//! PID 1's side of the device server: asking for modules, and waiting for disks.

use std::time::Duration;

use rustix::process::Pid;

use super::server::{self, DISK, LOAD, PRELOAD, SETTLE, STOP};
use super::{controllers, disks};
use crate::boot::process::supervisor;
use crate::error::{Context, Error, Result};
use crate::settings::Settings;
use crate::sys::channel::Channel;
use crate::sys::clock::{self, Deadline};
use crate::sys::uevent::Socket;
use crate::sys::{self, process};
use crate::volume::BlockDevice;

/// Most disks are there well within this. After it, someone watching deserves to know.
const SILENT_WAIT: Duration = Duration::from_secs(2);
/// Seconds. A card must be ready within one.
const LINGER: u32 = 2;

pub struct Devices {
    settings: &'static Settings,
    server: Pid,
    channel: Channel,
    /// The disks that the server has announced, and the boot is yet to get.
    arrived: Vec<String>,
    wait: Option<Wait>,
    lingering: Option<Deadline>,
    /// The firmware's mark for the boot disk.
    pub medium: Option<&'static str>,
}

/// All waits under one limit count together. Time spent on keys and checks does not.
#[derive(Default)]
struct Wait {
    limit: Option<u32>,
    spent: Duration,
    /// The cause that the console has last been told.
    announced: String,
}

impl Devices {
    pub fn start(settings: &'static Settings) -> Result<Self> {
        let sockets = Socket::open().and_then(|events| Ok((events, Channel::pair()?)));
        let (events, (channel, other_end)) = (sockets.context("cannot listen for devices"))
            .map_err(|error| error.advice("build the kernel with CONFIG_NET and CONFIG_UNIX"))?;
        let Some(server) = process::fork_alone().context("cannot start the device server")? else {
            drop(channel);
            server::run(settings, events, other_end)
        };
        Ok(Self { settings, server, channel, arrived: Vec::new(), wait: None, lingering: None, medium: None })
    }

    /// Lets these load while the boot goes on.
    pub fn preload(&self, aliases: &[String]) {
        if !aliases.is_empty() {
            self.channel.send(&format!("{PRELOAD}\n{}", aliases.join("\n")));
        }
    }

    pub fn load(&mut self, aliases: &[String]) {
        if !aliases.is_empty() {
            self.ask(&format!("{LOAD}\n{}", aliases.join("\n")));
        }
    }

    /// A server that is stuck in a driver stays behind, for the real init to reap.
    pub fn stop(&mut self) {
        self.ask(STOP);
        process::await_end(self.server, Deadline::after(1));
    }

    fn ask(&mut self, request: &str) {
        supervisor::progress();
        self.channel.send(request);
        while self.receive_disk() {}
    }

    /// False for an answer, or once the server has gone.
    fn receive_disk(&mut self) -> bool {
        let message = self.channel.receive().unwrap_or_default();
        message.strip_prefix(DISK).map(|name| self.arrived.push(name.into())).is_some()
    }

    /// Returns when every device in sight has its driver.
    pub fn new_disks(&mut self) -> Vec<BlockDevice> {
        let start = clock::uptime();
        self.ask(SETTLE);
        if let Some(wait) = &mut self.wait {
            wait.spent += clock::uptime().saturating_sub(start);
        }
        let open = |name: String| {
            supervisor::progress();
            disks::open(&name, self.settings).inspect_err(|cause| log::info!("{name}: {cause}")).ok()
        };
        std::mem::take(&mut self.arrived).into_iter().filter_map(open).collect()
    }

    /// Whether a disk has come by the time that `limit` is over.
    fn await_disk(&mut self, limit: Option<Duration>) -> Result<bool> {
        let is_silent = || sys::wait_readable(&[&self.channel], limit).map(|has_news| !has_news);
        if self.arrived.is_empty() && is_silent().context("cannot wait for devices")? {
            return Ok(false);
        }
        if self.arrived.is_empty() && !self.receive_disk() {
            return Err(
                error!(System, "the device server has died").advice("the machine may be out of memory")
            );
        }
        Ok(true)
    }

    /// Whether a controller in sight, which could have a disk that the settings name, may have no driver.
    pub fn may_lack_a_driver(&self) -> bool {
        #[cfg(feature = "diagnosis")]
        return !super::diagnose::driverless_controllers(self.settings, self.medium).is_empty();
        #[cfg(not(feature = "diagnosis"))]
        true
    }

    pub fn linger_for(&mut self, disk: &str) -> bool {
        let left = self.lingering.get_or_insert_with(|| Deadline::after(LINGER)).left();
        left != Some(Duration::ZERO) && controllers::may_yet_find(disk) && self.await_disk(left) == Ok(true)
    }

    /// Returns when a disk has come. `limit` is in seconds.
    pub fn wait(&mut self, missing: Error, limit: Option<u32>) -> Result<()> {
        let mut wait =
            self.wait.take().filter(|wait| wait.limit == limit).unwrap_or(Wait { limit, ..Wait::default() });
        let outcome = self.go_on_waiting(&mut wait, missing);
        self.wait = Some(wait);
        outcome
    }

    fn go_on_waiting(&mut self, wait: &mut Wait, missing: Error) -> Result<()> {
        loop {
            let left =
                wait.limit.map(|seconds| Duration::from_secs(seconds.into()).saturating_sub(wait.spent));
            if let (Some(seconds), Some(Duration::ZERO)) = (wait.limit, left) {
                let error = missing.suffixed(&format!(" after {seconds} s"));
                #[cfg(feature = "diagnosis")]
                let error = super::diagnose::driverless_controllers(self.settings, self.medium)
                    .into_iter()
                    .fold(error, Error::seen);
                return Err(error);
            }
            let silence = SILENT_WAIT.checked_sub(wait.spent).filter(|silence| !silence.is_zero());
            if silence.is_none() && wait.announced != missing.cause() {
                let limit = wait.limit.map_or("without limit".into(), |seconds| format!("up to {seconds} s"));
                log::error!("waiting {limit}: {}", missing.cause());
                wait.announced = missing.cause().into();
            }
            supervisor::allow_wait(wait.limit);
            let start = clock::uptime();
            let has_come = self.await_disk(left.into_iter().chain(silence).min());
            wait.spent += clock::uptime().saturating_sub(start);
            if has_come? {
                return Ok(());
            }
        }
    }
}
