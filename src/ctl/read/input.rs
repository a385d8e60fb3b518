//! Small files that the user names: keys, manifests, state.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde_json::Value;

use crate::error::{Context, Result};
use crate::files::MAX_FILE_SIZE;

/// What `parser` makes of a file or a pipe. Its errors get the path in front.
pub fn parse<T>(path: &Path, parser: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .context(format_args!("cannot read {}", path.display()))?;
    let parsed = match bytes.len() as u64 {
        ..=MAX_FILE_SIZE => parser(&bytes),
        _ => Err(error!(Invalid, "it is over the limit of 1 MiB").advice("check that it is the right file")),
    };
    parsed.map_err(|error| error.about(path.display()))
}

/// A JSON object, after any byte-order mark.
pub fn json_object(bytes: &[u8]) -> Result<Value> {
    let object = serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes));
    object.map(Value::Object).map_err(|cause| {
        error!(Invalid, "it is not a JSON object: {cause}")
            .advice("check that it is the right file, and whole")
    })
}
