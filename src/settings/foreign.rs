//! The words for another initramfs that we do not act on. None is dropped in silence.

use super::Settings;
use super::value::boolean;
use crate::error::Result;
use crate::format::cmdline::Word;

// Each list has names with spaces between them. One that ends in `*` stands for all that start so.

/// A boot without these would be unverified.
const VERIFYING: &str = "verity.usr* verity.root* rd.verity* rd.integrity* composefs rd.composefs";

/// What follows from ignoring each. The first match counts.
const UNHEEDED: [(&str, &str); 9] = [
    ("resume resume_offset resumeflags", "a hibernated system is not resumed"),
    ("netroot nfsroot iscsi_* rd.iscsi.* rd.neednet rd.nvmf.* fcoe", "there is no network"),
    ("rd.md* rd.dm* rd.multipath", "no RAID or multipath device is assembled"),
    ("cryptopts cryptdevice cryptkey cryptroot", "declare the volume in crypttab, or with rd.luks.uuid="),
    ("overlayroot rd.overlay* rootovl", "the root IS written; overlayroot=tmpfs is supported"),
    ("rd.live.* loop loopfstype loopflags boot rootfallback", "the root is the device of root="),
    ("break rd.break rd.systemd.break", "use slotinit.break="),
    ("udev.blockdev_read_only", "disks are writable until the real system starts"),
    ("dm fips rd.* luks.*", "slotinit has nothing like it"),
];

/// We act on these, or they change nothing that is mounted, written or verified.
const IN_ORDER: &str = "rd.luks rd.luks.uuid rd.luks.name rd.luks.key rd.luks.options rd.luks.data \
    rd.luks.crypttab luks.uuid luks.name luks.key luks.options luks.data luks.crypttab rd.driver.* \
    rd.modules_load rd.roothash rd.usrhash rd.systemd.verity* rd.systemd.volatile rd.systemd.gpt_auto \
    rd.skipfsck rd.lvm* rd.auto rd.udev.log* rd.systemd.log* rd.systemd.show_status rd.plymouth* rd.vconsole.* \
    rd.locale.* rd.info rd.debug rd.shell rd.emergency";

fn is_listed(list: &str, name: &str) -> bool {
    list.split(' ')
        .any(|entry| entry.strip_suffix('*').map_or(entry == name, |start| name.starts_with(start)))
}

impl Settings {
    pub(super) fn settle_foreign_words(&mut self) -> Result<()> {
        for Word { name, value } in &self.words {
            let value = value.as_deref().unwrap_or("yes");
            let is_heeded = matches!(
                (name.as_str(), value.split(':').next()),
                ("overlayroot", Some("tmpfs" | "disabled"))
                    | ("boot", Some("local" | "overlay"))
                    | ("resume", Some("none"))
            );
            if is_heeded || value.is_empty() || boolean(value) == Ok(false) || is_listed(IN_ORDER, name) {
                continue;
            }
            if is_listed(VERIFYING, name) || (name == "dm" && value.contains("verity")) {
                return Err(error!(Unsupported, "{name}= asks for a verification that slotinit cannot make")
                    .advice("give roothash= or usrhash= in its place"));
            }
            if let Some((_, outcome)) = UNHEEDED.iter().find(|(list, _)| is_listed(list, name)) {
                self.unheeded.push(format!("ignored {name} on the command line: {outcome}"));
            }
        }
        self.check_image_policy()
    }

    /// `root=verity+signed:usr=absent`. A partition that may be unprotected needs nothing of us.
    fn check_image_policy(&mut self) -> Result<()> {
        let Some(policy) = self.systemd_word("systemd.image_policy") else { return Ok(()) };
        let usr = self.usr.as_ref().map(|usr| &usr.verity);
        let (root, usr) =
            if self.root.is_usr { (None, Some(&self.verity)) } else { (Some(&self.verity), usr) };
        for (name, verity) in [("root", root), ("usr", usr)] {
            let rule =
                |name: &str| policy.split(':').find_map(|rule| rule.strip_prefix(name)?.strip_prefix('='));
            let allows =
                |way: &str| rule(name).or(rule("")).is_some_and(|ways| ways.split('+').any(|it| it == way));
            let needs_verity = (allows("verity") || allows("signed"))
                && !["unprotected", "open"].into_iter().any(allows)
                && (!allows("encrypted") || self.luks.is_empty());
            if needs_verity
                && verity.map_or(
                    name == "usr" && !allows("absent") && !allows("unused") && rule(name).is_some(),
                    |it| !it.is_wanted(),
                )
            {
                return Err(error!(
                    Invalid,
                    "systemd.image_policy= wants {name} verified, but there is no hash for it"
                )
                .advice(format!("add {name}hash=")));
            }
        }
        self.unheeded
            .push("systemd.image_policy=: only its demands for verity are checked, and no signature".into());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake::Tree;

    fn unheeded(cmdline: &str) -> Result<Vec<String>> {
        Settings::load(cmdline.as_bytes(), &Tree(&[])).map(|settings| settings.unheeded)
    }

    #[test]
    fn a_word_that_is_not_honoured_is_named() {
        for word in [
            "resume=/dev/sda3",
            "rd.md.uuid=1",
            "cryptopts=source=x",
            "overlayroot=device:dev=x",
            "boot=live",
            "rd.luks.allow_discards",
            "rd.new",
        ] {
            let name = word.split('=').next().unwrap();
            assert!(unheeded(word).unwrap()[0].starts_with(&format!("ignored {name} on")), "{word}");
        }
        let in_order =
            "rd.md=0 resume= overlayroot=tmpfs:recurse=0 boot=local rd.lvm.lv=a/b quiet rd.driver.pre=x";
        assert_eq!(unheeded(in_order), Ok(Vec::new()));
    }

    #[test]
    fn a_word_that_asks_for_a_verification_which_would_not_happen_fails() {
        let hash = "ab".repeat(32);
        for words in [
            "verity.usrhash=ab".into(),
            "dm=\"1 vroot none ro 1,0 8 verity payload=x\"".into(),
            "composefs=ab".into(),
            "systemd.image_policy=root=verity+signed".into(),
            "systemd.image_policy==signed".into(),
            format!("roothash={hash} systemd.image_policy=usr=signed"),
            format!("roothash={hash} mount.usr=/dev/sda3 systemd.image_policy=usr=verity+absent"),
            format!("ostree=/a usrhash={hash}"),
            format!("root=tmpfs mount.usr=/dev/sda roothash={hash}"),
        ] {
            assert!(unheeded(&words).is_err(), "{words}");
        }
        for policy in ["root=verity:usr=verity+absent", "=signed", "*"] {
            assert!(unheeded(&format!("roothash={hash} systemd.image_policy={policy}")).is_ok(), "{policy}");
        }
    }
}
