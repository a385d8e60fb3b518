//! Adding and deleting a file on a mounted FAT, which has no journal. A power cut may leave clusters
//! that belong to no file, but never a file whose clusters are free, nor a part of a file that looks whole.
//!
//! A rename is no help here: cut short, it leaves two names for one chain of clusters, or none.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use crate::error::{Context, Result};
use crate::sys::block;

/// So many bytes at the start are written last. No boot loader lists a program or an entry that starts with zeros.
const HELD_BACK: usize = 2;

/// `source` has `size` bytes. `is_right` is asked once they have all been read, and may still refuse them.
pub fn add<R: Read>(
    path: &Path,
    size: u64,
    mut source: R,
    is_right: impl FnOnce(R) -> Result<()>,
) -> Result<()> {
    let doing = format!("cannot write {}", path.display());
    let directory = path.parent().unwrap_or(path);
    let file = fs::create_dir_all(directory).and_then(|()| File::create_new(path)).context(&doing)?;
    let mut start = [0; HELD_BACK];
    let mut fill = || {
        source.read_exact(&mut start)?;
        reserve(&file, size, directory)?;
        let mut writer = io::BufWriter::with_capacity(1 << 20, &file);
        io::copy(&mut source, &mut writer)?;
        writer.flush()?;
        file.sync_all()
    };
    let filled = fill().context(&doing).and_then(|()| is_right(source));
    let finish = |()| file.write_all_at(&start, 0).and_then(|()| file.sync_all()).context(&doing);
    filled.and_then(finish).inspect_err(|_| drop(delete(path)))
}

/// Makes the file's chain of clusters and its blank start safe on the disk. That comes before the copy,
/// during which the kernel may write the file's entry at any time.
fn reserve(mut file: &File, size: u64, directory: &Path) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, size) {
        // FAT has it, but --esp-path may name a directory elsewhere.
        Ok(()) | Err(Errno::NOTSUP) => {}
        Err(cause) => return Err(cause.into()),
    }
    file.write_all(&[0; HELD_BACK])?;
    block::write_back(file, true)?;
    // This syncs the table of clusters, while the file's entry still says that it has none.
    File::open(directory)?.sync_all()?;
    // From here on the entry owns them, so that deleting a half-written file frees them all.
    file.sync_all()
}

pub fn delete(path: &Path) -> Result<()> {
    let delete = || {
        // Its clusters are freed when it is closed, which is after its name has gone for good.
        let (file, directory) = (File::open(path)?, File::open(path.parent().unwrap_or(path))?);
        fs::remove_file(path)?;
        directory.sync_all()?;
        drop(file);
        directory.sync_all()
    };
    delete().context(format_args!("cannot delete {}", path.display()))
}
