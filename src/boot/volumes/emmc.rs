//! Having an eMMC refuse writes to its start until it next loses power.

use crate::error::{Context, Result};
use crate::format::bytes::Fields;
use crate::sys::mmc::{self, Answer, Command};
use crate::sys::{self, block};

// Bytes of the EXT_CSD register.
const USER_WP: u8 = 171;
const ERASE_GROUP_DEF: usize = 175;
const REVISION: usize = 192;
const HC_WP_GRP_SIZE: usize = 221;
const HC_ERASE_GRP_SIZE: usize = 224;
/// eMMC 4.41.
const LEAST_REVISION: u8 = 5;
const ERASE_UNIT: u32 = 512 << 10;

// Bits of USER_WP. With neither of the first two, protection lasts until a command clears it.
const POWER_ON: u8 = 1;
const PERMANENT: u8 = 1 << 2;
const POWER_ON_FORBIDDEN: u8 = 1 << 3;

type Card<'a> = dyn FnMut(Command) -> Result<Answer> + 'a;

pub fn write_protect(disk: &str, size: u32) -> Result<()> {
    // An SD card has other commands under the same numbers.
    let protected = match sys::attribute(&format!("/sys/block/{disk}/device/type")).as_str() {
        "MMC" => block::open(&format!("/dev/{disk}")).context("cannot open it").and_then(|device| {
            let mut card = |command: Command| {
                mmc::send(&device, command).context(format_args!("CMD{} failed", command.number()))
            };
            protect(&mut card, size)
        }),
        _ => Err(error!(Unsupported, "it is not an eMMC")),
    };
    protected.map_err(|error| error.advice("set write_protect = no for this hardware"))
}

fn protect(card: &mut Card, size: u32) -> Result<()> {
    let register = card(Command::SendExtCsd)?;
    let (group, before) = (group_size(&register)?, register.byte(USER_WP.into()));
    if !size.is_multiple_of(group) {
        let (size, group) = (size >> 10, group >> 10);
        return Err(error!(Unsupported, "{size} KiB is not a whole number of its groups of {group} KiB"));
    }
    card(Command::Switch { index: USER_WP, value: before & !PERMANENT | POWER_ON })?;
    let outcome = protect_groups(card, size / group, group / 512);
    outcome.and(card(Command::Switch { index: USER_WP, value: before }).map(drop))
}

/// In bytes.
fn group_size(register: &Answer) -> Result<u32> {
    let units = u32::from(register.byte(HC_WP_GRP_SIZE)) * u32::from(register.byte(HC_ERASE_GRP_SIZE));
    let is_able = register.byte(REVISION) >= LEAST_REVISION
        && register.byte(ERASE_GROUP_DEF) != 0
        && register.byte(USER_WP.into()) & POWER_ON_FORBIDDEN == 0;
    let size = units.checked_mul(ERASE_UNIT).filter(|&size| is_able && size > 0);
    size.ok_or_else(|| error!(Unsupported, "it offers no power-on protection"))
}

fn protect_groups(card: &mut Card, count: u32, sectors_each: u32) -> Result<()> {
    // In any other mode the next command would outlast a power cycle, perhaps for ever.
    if card(Command::SendExtCsd)?.byte(USER_WP.into()) & (POWER_ON | PERMANENT) != POWER_ON {
        return Err(error!(System, "it did not switch to power-on protection"));
    }
    (0..count).try_for_each(|group| card(Command::SetWriteProt(group * sectors_each)).map(drop))?;
    // The higher of a group's two bits stands for power-on or permanent protection.
    let kinds = card(Command::SendWriteProtType(0))?.be64(0);
    match (0..count).find(|group| kinds.unbounded_shr(2 * group) & 0b10 == 0) {
        Some(group) => Err(error!(System, "it left group {group} unprotected")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::Command::*;
    use super::*;

    const SIZE: u32 = 8 << 20;

    /// What an eMMC 5.1 with groups of 4 MiB is sent, and the outcome. `changes` are to its
    /// register, and it takes no notice of `ignored`.
    fn run(changes: &[(usize, u8)], ignored: Option<Command>) -> (Vec<Command>, Result<(), String>) {
        let mut register = [0; 512];
        for &(index, value) in [(192, 8), (175, 1), (221, 8), (224, 1)].iter().chain(changes) {
            register[index] = value;
        }
        let (mut sent, mut kinds) = (Vec::new(), [0; 512]);
        let mut card = |command| {
            sent.push(command);
            match command {
                _ if Some(command) == ignored => {}
                Switch { index, value } => register[usize::from(index)] = value,
                SetWriteProt(sector) => kinds[7] |= 0b10 << (sector / (1024 * u32::from(register[221])) * 2),
                SendWriteProtType(_) => return Ok(kinds),
                SendExtCsd => {}
            }
            Ok(register)
        };
        let outcome = protect(&mut card, SIZE).map_err(|error| error.cause().into());
        (sent, outcome)
    }

    fn mode(value: u8) -> Command {
        Switch { index: 171, value }
    }

    #[test]
    fn protects_each_group_until_power_on_and_restores_the_mode() {
        let groups = [SetWriteProt(0), SetWriteProt(8192), SendWriteProtType(0)];
        let expected = [&[SendExtCsd, mode(0x01), SendExtCsd][..], &groups, &[mode(0)]].concat();
        assert_eq!(run(&[], None), (expected, Ok(())));

        // One group of 8 MiB, on a card that was left set to protect for ever.
        let expected =
            [SendExtCsd, mode(0x41), SendExtCsd, SetWriteProt(0), SendWriteProtType(0), mode(0x44)];
        assert_eq!(run(&[(221, 16), (171, 0x44)], None), (expected.into(), Ok(())));
    }

    #[test]
    fn a_card_that_cannot_protect_just_that_much_is_only_read() {
        let refused = |changes: &[(usize, u8)], cause: &str| {
            assert_eq!(run(changes, None), (vec![SendExtCsd], Err(cause.into())));
        };
        refused(&[(221, 16), (224, 2)], "8192 KiB is not a whole number of its groups of 16384 KiB");
        refused(&[(221, 10)], "8192 KiB is not a whole number of its groups of 5120 KiB");
        for change in [(192, 3), (175, 0), (221, 0), (171, 0x08)] {
            refused(&[change], "it offers no power-on protection");
        }
    }

    #[test]
    fn nothing_is_protected_in_a_mode_that_would_last() {
        let (sent, outcome) = run(&[(171, 0x04)], Some(mode(0x01)));
        assert_eq!(sent, [SendExtCsd, mode(0x01), SendExtCsd, mode(0x04)]);
        assert_eq!(outcome.unwrap_err(), "it did not switch to power-on protection");
    }

    #[test]
    fn a_group_that_stays_writable_is_named() {
        let (sent, outcome) = run(&[], Some(SetWriteProt(8192)));
        assert_eq!((sent.last(), outcome), (Some(&mode(0)), Err("it left group 1 unprotected".into())));
    }
}
