//! The chain from a key to each file's contents, whole and with each of its links broken.

use rig::Key;

use super::*;

const KEY: &str = "/etc/ostree/initramfs-root-binding.key";

struct Signed {
    sysroot: Tree,
    disk: Image,
    cmdline: String,
    key: Key,
}

impl Signed {
    /// No ostree of Debian's can sign with Ed25519, so the detached metadata is written here, and only read by it.
    fn after(more: &str) -> Self {
        let key = Key::generate();
        let sysroot = sysroot().with(&Ostree::Testing.script(&format!(
            r"commit=$(echo ostree/repo/objects/*/*.commit)
            (printf 'ostree.sign.ed25519\0\0\0\0\0'; {}; printf '\x40\0aay\x14\x5e') >${{commit}}meta
            ostree show --repo=ostree/repo --print-detached-metadata-key=ostree.sign.ed25519 os | grep -F '[[byte '
            {more}",
            key.signing("$commit")
        )));
        let cmdline = sysroot.entry_options();
        Self { disk: with_verity(sysroot.ext4("sysroot", 128), &cmdline), sysroot, cmdline, key }
    }

    fn boot(&self, disk: &Image, words: &str) -> Boot {
        let keys = format!("{}\n{}\n", Key::generate().base64(), self.key.base64());
        boot(disk, &format!("{} {words}", self.cmdline), &enabled("signed")).file(KEY, keys)
    }

    /// The object that has the contents of this file of the deployment.
    fn object(&self, path: &str) -> String {
        self.sysroot.run(&format!("find ostree/repo/objects -samefile {DEPLOYMENT}{path}"))
    }

    /// A copy of the disk after `script`, in which `$file` is the path that `pattern` matches.
    fn tampered(&self, pattern: &str, script: &str) -> Image {
        let file = self.sysroot.run(&format!("ls {pattern}"));
        self.disk.clone().with(&format!("file={file}; edit() {{ debugfs -w -R \"$*\" $IMAGE; }}\n{script}"))
    }
}

const REMOVE: &str = "edit rm $file";
/// With a new file, which has no fs-verity.
const REPLACE: &str = "edit dump $file copy; printf XXXX | dd of=copy bs=1 seek=40 conv=notrunc
    edit rm $file; printf 'cd %s\nwrite copy %s\n' ${file%/*} ${file##*/} | debugfs -w $IMAGE";
/// Under the file system, where fs-verity's tree stays as it was.
const OVERWRITE: &str = "printf XXXX | dd of=$IMAGE bs=1 seek=$(($(edit bmap $file 0) * 4096)) conv=notrunc";

#[test]
fn a_signed_root_is_verified_ignores_a_hotfix_and_is_weakened_only_unless_locked() {
    let signed = Signed::after(&format!("cd {DEPLOYMENT}; {HOTFIX}"));
    let guest = signed.boot(&signed.disk.clone(), "").boots();
    assert_eq!(guest.run("cat /usr/version"), "1");
    assert_eq!(guest.status["verified"], true);
    guest.log.says("ignored the deployment's hotfix");
    guest
        .run("ostree show --repo=/sysroot/ostree/repo --print-variant-type='a{sv}' /run/ostree-booted")
        .says(&format!("'composefs.signed': <'{KEY}'>, 'composefs': <true>, 'composefs.verity': <true>"));

    let weakened = || signed.boot(&signed.disk.clone(), "ostree.prepare-root.composefs=no");
    assert_eq!(weakened().boots().status["verified"], false);
    let guest = weakened().config("layout = ostree\nlocked = yes\ncmdline = root=LABEL=sysroot rw").boots();
    assert_eq!(guest.status["verified"], true);
    guest.log.says("ignored ostree.prepare_root.composefs on the command line");
}

#[test]
fn a_commit_of_bootc_is_vouched_for_by_its_parent() {
    let signed = Signed::after(
        "ostree commit --repo=ostree/repo --branch=os --tree=ref=os --add-metadata-string=ostree.container.image-config={}
         ostree admin deploy --sysroot=. --os=main os",
    );
    let guest = signed.boot(&signed.disk, "").boots();
    assert_eq!(guest.status["verified"], true);
    let newest = signed.sysroot.run("cat ostree/repo/refs/heads/os");
    guest.run("ostree admin status").says(&format!("* main {newest}"));
}

#[test]
fn no_link_of_the_chain_can_be_removed_or_altered() {
    let signed = Signed::after("");
    let (commit, image) = ("ostree/repo/objects/*/*.commit", &format!("{DEPLOYMENT}/.ostree.cfs"));
    let detached = &format!("{commit}meta");
    signed.boot(&signed.disk, "").file(KEY, Key::generate().base64()).fails().says("is signed by no key of");
    for (file, change, cause) in [
        (detached.as_str(), REMOVE, "has no Ed25519 signature"),
        (detached, REPLACE, "is signed by no key of"),
        (commit, REMOVE, " is missing"),
        (commit, REPLACE, " has been altered"),
        (image, REMOVE, "there is no image"),
    ] {
        signed.boot(&signed.tampered(file, change), "").fails().says(cause);
    }

    let fails = |disk: &Image| signed.boot(disk, "").unforeseen().fails();
    fails(&signed.tampered(image, OVERWRITE)).says(".ostree.cfs: I/O error");
    let replaced = signed.tampered(image, REPLACE);
    fails(&replaced).says(".ostree.cfs has no fs-verity");
    signed.boot(&with_verity(replaced, &signed.cmdline), "").fails().says("is not the image that was signed");

    fails(&signed.tampered(&signed.object("/sbin/init"), OVERWRITE)).says("the root is damaged or altered");
    for change in [REMOVE, REPLACE, OVERWRITE] {
        let guest = signed.boot(&signed.tampered(&signed.object("/usr/version"), change), "").boots();
        guest.try_run("cat /usr/version").1.says("Input/output error");
    }
}
