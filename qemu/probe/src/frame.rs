//! What the probe and the rig say to each other: a line `NAME LENGTH`, then that many bytes.

use std::io::{self, BufRead, Write};

pub fn write(to: &mut impl Write, name: &str, body: &[u8]) -> io::Result<()> {
    to.write_all(&[format!("{name} {}\n", body.len()).as_bytes(), body].concat())
}

/// Skips lines that start no frame, since firmware writes to every serial port.
pub fn read(from: &mut impl BufRead) -> io::Result<(String, Vec<u8>)> {
    loop {
        let mut line = Vec::new();
        if from.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some((name, length)) = String::from_utf8_lossy(&line).trim_end_matches('\n').split_once(' ')
            && let Ok(length) = length.parse()
        {
            let mut body = vec![0; length];
            from.read_exact(&mut body)?;
            return Ok((name.to_owned(), body));
        }
    }
}
