//! Volume groups, made by the real lvm. It takes only block devices, so this needs root.

use crate::{Image, host};

impl Image {
    /// A physical volume that holds the whole of `group`. Each logical volume is as large as its image.
    pub fn lvm(group: &str, volumes: &[(&str, &Self)]) -> Self {
        let mebibytes = |image: &Self| image.size().div_ceil(1 << 20);
        let physical = Self::blank(2 + volumes.iter().map(|(_, image)| mebibytes(image)).sum::<u64>());
        let mut script = format!("lvm vgcreate -s 1M {group} $PV0\n");
        for (name, image) in volumes {
            script += &format!("lvm lvcreate -an -Zn -l {} -n {name} {group}\n", mebibytes(image));
            script += &format!("fill {name} {:?}\n", image.path());
        }
        Self::run_lvm(&[&physical], &script);
        physical
    }

    /// This physical volume with so much room to spare.
    pub fn with_free_extents(self, mebibytes: u64) -> Self {
        let physical = self.with(&format!("truncate -s +{mebibytes}M $IMAGE"));
        Self::run_lvm(&[&physical], "lvm pvresize $PV0");
        physical
    }

    /// Runs a script with the functions of lvm.sh, in which these images are `$PV0`, `$PV1` and so on.
    #[track_caller]
    pub fn run_lvm(images: &[&Self], script: &str) -> String {
        let settings = host::scratch();
        let mut shell = host::shell(&[include_str!("lvm.sh"), script].concat());
        shell.arg("lvm.sh").args(images.iter().map(|image| image.path()));
        host::output(shell.env("LVM_SYSTEM_DIR", settings.path()))
    }
}
