//! Replaces a file so that a failure or a power cut leaves the old one or the new one, whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Result};

/// Gives `path` these contents, and `mode` less the umask. A symlink there is followed.
pub fn file(path: &Path, mode: u32, contents: &[u8]) -> Result<()> {
    with(path, mode, |file| file.write_all(contents))
}

/// The same, with what `fill` writes.
pub fn with(path: &Path, mode: u32, fill: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let shown = path.display();
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    // Renaming over a device or a pipe would remove it.
    if fs::metadata(&target).is_ok_and(|found| !found.is_file()) {
        return Err(error!(Invalid, "{shown} is not a regular file").advice("name a file to write"));
    }
    let directory = target.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let write = || {
        let (temporary, mut file) = create_in(directory, mode)?;
        fill(&mut file)
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&temporary, &target))
            .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        File::open(directory)?.sync_all()
    };
    write().context(format_args!("cannot write {shown}"))
}

fn create_in(directory: &Path, mode: u32) -> io::Result<(PathBuf, File)> {
    let mut nonce = [0; 8];
    rustix::rand::getrandom(&mut nonce, rustix::rand::GetRandomFlags::empty())?;
    let path = directory.join(format!(".slotctl-{}.tmp", crate::format::hex::encode(&nonce)));
    let file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
    Ok((path, file))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn replaces_what_a_link_leads_to_and_leaves_nothing_else() {
        let top = tempfile::tempdir().unwrap();
        let (real, link) = (top.path().join("real"), top.path().join("link"));
        fs::write(&real, "old").unwrap();
        symlink("real", &link).unwrap();
        file(&link, 0o600, b"new").unwrap();
        assert_eq!(fs::read(&real).unwrap(), b"new");
        assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(top.path()).unwrap().count(), 2);
        assert!(file(top.path(), 0o600, b"").unwrap_err().cause().ends_with("is not a regular file"));
    }
}
