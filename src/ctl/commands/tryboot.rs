//! `slotctl tryboot`

use std::path::PathBuf;
use std::process::ExitCode;

use crate::ctl::commands::status::{self, Status};
use crate::ctl::host::output;
use crate::ctl::read::autoboot::Autoboot;
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  slotctl tryboot > /bootfs/autoboot.new && sync && mv /bootfs/autoboot.new /bootfs/autoboot.txt";

/// Print a Raspberry Pi autoboot.txt that boots this slot, and tries the other on request
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The record that the init left
    #[arg(long, value_name = "PATH", env = "SLOTCTL_STATUS", default_value = status::FILE)]
    status: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (booted, other) = boot_partitions(&Status::read(&args.status)?)?;
    output::print(String::from_utf8_lossy(Autoboot::new(booted, other).bytes()))?;
    Ok(ExitCode::SUCCESS)
}

/// The numbers of the booted slot's boot partition and of the other's.
pub fn boot_partitions(status: &Status) -> Result<(u32, u32)> {
    let number = |role: &str| {
        let device =
            status.device(role).ok_or_else(|| error!(Missing, "this boot found no `{role}` partition"))?;
        partition_number(device)
            .ok_or_else(|| error!(Invalid, "{device} is no partition that the firmware can boot"))
    };
    let both = number("boot").and_then(|booted| Ok((booted, number("other_boot")?)));
    both.map_err(|error| {
        error.advice("label the slots' boot partitions boot_a and boot_b, or list them in slot.map")
    })
}

/// The kernel puts a `p` before the number when the disk's own name ends in a digit.
fn partition_number(device: &str) -> Option<u32> {
    let name = device.strip_prefix("/dev/").filter(|name| !name.contains('/'))?;
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let numbered_disk =
        stem.strip_suffix('p').is_some_and(|disk| disk.ends_with(|c: char| c.is_ascii_digit()));
    let lettered_disk = ["sd", "vd", "hd", "xvd"].iter().any(|family| stem.starts_with(family));
    name.strip_prefix(stem)?.parse().ok().filter(|_| numbered_disk || lettered_disk)
}

#[cfg(test)]
mod tests {
    use super::partition_number;

    #[test]
    fn only_a_partition_has_a_number() {
        let partitions = ["/dev/sdp2", "/dev/mmcblk0p3", "/dev/nvme0n1p12"];
        assert_eq!(partitions.map(partition_number), [Some(2), Some(3), Some(12)]);
        let others =
            ["/dev/vda", "/dev/mmcblk1", "/dev/nvme0n1", "/dev/loop2", "/dev/dm-2", "/dev/mapper/sd1"];
        assert_eq!(others.map(partition_number), [None; 6]);
    }
}
