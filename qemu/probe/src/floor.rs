//! The least that an init can do, for the benchmark: all is hard-coded, and nothing is checked.
//!
//! It loads `/0.ko`, `/1.ko` and so on. With a verity table in `/table` it boots slot a of the rig's
//! A/B disk, and otherwise the first partition.

mod sys;

use std::error::Error;
use std::fs::{self, File};

use rustix::mount::{MountFlags, mount, mount_bind, mount_move};
use sys::dm::{self, READ_ONLY, TARGET_SIZE};

const CREATE: dm::Opcode = dm::command(3);
const RESUME: dm::Opcode = dm::command(6);
const LOAD: dm::Opcode = dm::command(9);
const BINDS: [(&str, &str); 4] = [
    ("persistent/slots/system_a/var", "var"),
    ("persistent/home", "home"),
    ("persistent/log/journal", "var/log/journal"),
    ("persistent/common/etc/machine-id", "etc/machine-id"),
];

fn main() -> Result<(), Box<dyn Error>> {
    mount("devtmpfs", "/dev", "devtmpfs", MountFlags::empty(), None)?;
    for module in (0..).map_while(|number| File::open(format!("/{number}.ko")).ok()) {
        rustix::system::finit_module(module, c"", 0)?;
    }
    match fs::read_to_string("/table") {
        Ok(table) => mount_slot(&table)?,
        Err(_) => enter("/dev/vda1")?,
    }
    mount_move("/dev", "dev")?;
    mount_move(".", "/")?;
    std::os::unix::fs::chroot(".")?;
    let Err(cause) = nix::unistd::execv(c"/sbin/init", &[c"init"]);
    Err(cause.into())
}

fn enter(root: &str) -> std::io::Result<()> {
    mount(root, "/root", "erofs", MountFlags::RDONLY, None)?;
    std::env::set_current_dir("/root")
}

/// `table` is `SECTORS PARAMETERS`.
fn mount_slot(table: &str) -> Result<(), Box<dyn Error>> {
    let (sectors, parameters) = table.split_once(' ').ok_or("no table")?;
    let mut target = [0, sectors.parse()?, 0].map(u64::to_ne_bytes).concat();
    target.extend(b"verity");
    target.resize(TARGET_SIZE, 0);
    target.extend(parameters.bytes());
    dm::send::<CREATE>("root", 0, &[])?;
    dm::send::<LOAD>("root", READ_ONLY, &target)?;
    dm::send::<RESUME>("root", 0, &[])?;
    enter("/dev/dm-0")?;
    mount("/dev/vda6", "persistent", "ext4", MountFlags::NOATIME, None)?;
    Ok(BINDS.into_iter().try_for_each(|(from, to)| mount_bind(from, to))?)
}
