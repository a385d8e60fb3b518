//! What systemd's initrd does for a UKI, so that a signed PCR policy holds here as it would there.

use super::Sequence;
use crate::error::Result;
use crate::plan::{Action, Base, Step, StepKind};
use crate::settings::Luks;

/// systemd 252 has it under the second name.
pub const MEASURER: [&str; 2] = ["systemd-pcrextend", "systemd-pcrphase"];
/// Where the stub leaves the UKI's files.
const EXTRA: &str = "/.extra";
const SIGNATURE: &str = "tpm2-pcr-signature.json";
/// Each with the directory where systemd's programs look for it.
const FILES: [(&str, &str); 4] = [
    (SIGNATURE, "/run/systemd"),
    ("tpm2-pcr-public-key.pem", "/run/systemd"),
    ("profile", "/run/systemd/stub"),
    ("os-release", "/run/systemd/stub"),
];

impl Sequence<'_> {
    pub(super) fn keep_files_of_uki(&mut self) -> Result<()> {
        if !self.initramfs.is_directory(EXTRA) {
            return Ok(());
        }
        let copy = |(name, directory)| {
            Some(Action::write(
                format!("{directory}/{name}"),
                self.initramfs.read(&format!("{EXTRA}/{name}")).ok()??,
            ))
        };
        let (why, copies) = ("the initramfs will be gone", FILES.into_iter().filter_map(copy).collect());
        self.perform(&[Step::new(StepKind::KeepUkiFiles, "keep the UKI's files", why, copies)])
    }

    /// Before the TPM is first asked for a key.
    pub(super) fn enter_initrd(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.has_entered_initrd, true) {
            Ok(())
        } else {
            self.measure("enter-initrd")
        }
    }

    /// After this, the TPM refuses a key whose policy is signed for the initrd alone.
    pub(super) fn leave_initrd(&mut self, has_data: bool) -> Result<()> {
        // The image need not be a whole root. Where it is, the data must not replace its programs.
        if !has_data {
            self.tools.root = Some((Base::Root, self.machine.files(Base::Root)));
        }
        self.enter_initrd()?;
        self.measure("leave-initrd")
    }

    fn measure(&mut self, phase: &'static str) -> Result<()> {
        let is_signed = || matches!(self.initramfs.follow(&format!("{EXTRA}/{SIGNATURE}")), Ok(Some(_)));
        if !self.firmware.is_measured || !(self.settings.luks.iter().any(Luks::has_tpm) || is_signed()) {
            return Ok(());
        }
        let action = self
            .tools
            .need(&MEASURER)
            .map_or_else(Action::Refuse, |program| Action::Measure { program, phase });
        let why = "a policy on PCR 11 counts on it";
        self.perform(&[Step::new(StepKind::Measure, format!("measure {phase}"), why, vec![action])])
    }
}
