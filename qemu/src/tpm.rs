//! A TPM 2.0, by swtpm.

use std::cell::RefCell;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::{Boot, host};

/// One chip, whose seeds last from boot to boot.
pub struct Tpm {
    state: TempDir,
    swtpm: RefCell<Option<Child>>,
}

impl Tpm {
    pub fn manufacture() -> Self {
        Self { state: host::scratch(), swtpm: None.into() }
    }

    fn power_off(&self) {
        if let Some(mut swtpm) = self.swtpm.take() {
            let _ = swtpm.kill();
            let _ = swtpm.wait();
        }
    }
}

impl Drop for Tpm {
    fn drop(&mut self) {
        self.power_off();
    }
}

impl Boot {
    /// Takes it from any machine that had it before.
    pub fn tpm(self, tpm: &Tpm) -> Self {
        tpm.power_off();
        let socket = tpm.state.path().join("socket");
        let _ = std::fs::remove_file(&socket);
        let mut swtpm = Command::new("swtpm");
        swtpm
            .args(["socket", "--tpm2", "--terminate", "--tpmstate"])
            .arg(format!("dir={}", tpm.state.path().display()));
        let mut running = swtpm
            .arg("--ctrl")
            .arg(format!("type=unixio,path={}", socket.display()))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        while !socket.exists() {
            assert_eq!(running.try_wait().unwrap(), None, "swtpm has ended");
            std::thread::sleep(Duration::from_millis(10));
        }
        tpm.swtpm.replace(Some(running));
        self.qemu(["-chardev", &format!("socket,id=swtpm,path={}", socket.display())]).qemu([
            "-tpmdev",
            "emulator,id=tpm,chardev=swtpm",
            "-device",
            "tpm-tis,tpmdev=tpm",
        ])
    }
}
