//! Each action of a plan, done to this machine.

use std::fs::File;
use std::io::{BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use rustix::fs::{Advice, OFlags};

use super::device::{DEFAULT_VARIABLE, GROUP, ONE_SHOT_VARIABLE};
use super::plan::{Action, Plan};
use super::role::Pair;
use crate::ctl::host::{efi_variables, fat, lvm, output};
use crate::ctl::payload::digest::Digesting;
use crate::ctl::payload::store::{self, Unpacked};
use crate::ctl::payload::{self, Artifact, FETCH_AGAIN, Manifest};
use crate::error::{Context, Result};
use crate::sys::block;

const CHUNK_SIZE: u64 = 1 << 20;
/// How often the disk is told to start, so that it writes while we unpack.
const CHUNKS_IN_A_BATCH: usize = 8;

pub fn all(plan: &Plan, manifest: Option<&Manifest>) -> Result<()> {
    if plan.steps.is_empty() {
        return Ok(());
    }
    let group = lvm::Changer::of(GROUP)?;
    let mut actions = plan.steps.iter().flat_map(|step| &step.actions);
    actions.try_for_each(|action| {
        one(action, manifest, &group).map_err(|error| error.or_advice("mend that, and run this again"))
    })
}

fn one(action: &Action, manifest: Option<&Manifest>, group: &lvm::Changer) -> Result<()> {
    let manifest = || manifest.ok_or_else(|| error!(Invalid, "there is no update to {action}"));
    let path = |volume: &str| format!("{GROUP}/{volume}");
    match action {
        Action::CheckPayload => payload::check(manifest()?),
        Action::Delete(file) => fat::delete(file),
        Action::Rename { from, to } => group.run("lvrename", &[&path(from), &path(to)]),
        Action::Create { volume, size } => {
            let size = format!("--size={size}b");
            group.run("lvcreate", &["--yes", "--zero=n", "--wipesignatures=n", &size, "--name", volume, GROUP])
        }
        Action::Extend { volume, size } => group.run("lvextend", &[&format!("--size={size}b"), &path(volume)]),
        Action::Activate([root, tree]) => lvm::run("lvchange", &["--activate=y", &path(root), &path(tree)]).map(drop),
        Action::Write { role, volume, size } => write(Pair([&manifest()?.root, &manifest()?.verity])[*role], volume, *size),
        Action::ReadBack([root, tree]) => {
            store::compare(manifest()?, &mut from_disk(root)?, &mut from_disk(tree)?).map_err(|error| {
                error.advice("nothing that boots has changed; if slotctl image validate passes the update, the disk is at fault")
            })
        }
        Action::Copy { from, to } => {
            let source = File::open(from).context(format_args!("cannot open {}", from.display()))?;
            fat::add(to, length_of(&source, from)?, source, |_| Ok(()))
        }
        Action::SetDefault(pattern) => efi_variables::write(DEFAULT_VARIABLE, Some(pattern)),
        Action::ClearOneShot => efi_variables::write(ONE_SHOT_VARIABLE, None),
        Action::AddEntry { path, text } => fat::add(path, text.len() as u64, text.as_bytes(), |_| Ok(())),
        Action::AddUki(to) => {
            let kernel = &manifest()?.kernel;
            let source = kernel.open()?;
            let size = length_of(&source, &kernel.path)?;
            fat::add(to, size, Digesting::new(source), |read| kernel.check_digest(&read.finish()))
        }
    }
}

fn length_of(file: &File, path: &Path) -> Result<u64> {
    Ok(file.metadata().context(format_args!("cannot look at {}", path.display()))?.len())
}

fn write(artifact: &Artifact, volume: &str, size: u64) -> Result<()> {
    let path = lvm::device(GROUP, volume);
    let doing = format!("cannot write {}", path.display());
    // The kernel then refuses a volume that is mounted, or under a mapping.
    let mut device =
        File::options().write(true).custom_flags(OFlags::EXCL.bits() as i32).open(&path).context(&doing)?;
    let (source, progress) = (Unpacked::open(artifact)?, output::progress("writing", size));
    let (sender, chunks) = mpsc::sync_channel(CHUNKS_IN_A_BATCH);
    thread::scope(|scope| {
        let unpacking = scope.spawn(move || unpack(source, artifact, size, &sender));
        for (count, chunk) in (1..).zip(chunks) {
            device.write_all(&chunk).context(&doing)?;
            if count % CHUNKS_IN_A_BATCH == 0 {
                block::write_back(&device, false).context(&doing)?;
            }
            progress.inc(chunk.len() as u64);
        }
        let unpacked = unpacking.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        unpacked.map_err(|error| error.advice(FETCH_AGAIN))
    })?;
    device.sync_all().context(&doing)
}

/// Ends early where the writer has failed, which then has the error.
fn unpack(mut source: Unpacked, artifact: &Artifact, size: u64, writer: &SyncSender<Vec<u8>>) -> Result<()> {
    for start in (0..size).step_by(CHUNK_SIZE as usize) {
        if writer.send(source.next(CHUNK_SIZE.min(size - start))?).is_err() {
            return Ok(());
        }
    }
    source.finish(artifact)
}

/// Past the cache, which would give back just what we wrote.
fn from_disk(volume: &str) -> Result<Unpacked> {
    let path = lvm::device(GROUP, volume);
    let open = || {
        let device = File::open(&path)?;
        rustix::fs::fadvise(&device, 0, None, Advice::DontNeed)?;
        rustix::fs::fadvise(&device, 0, None, Advice::Sequential)?;
        std::io::Result::Ok(device)
    };
    let device = open().context(format_args!("cannot read {}", path.display()))?;
    Ok(Unpacked::new(format!("{GROUP}/{volume}"), BufReader::new(device)))
}
