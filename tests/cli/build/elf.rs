//! Made-up ELF files: real headers, and no code.

pub const X86_64: u16 = 62;
pub const AARCH64: u16 = 183;

#[derive(Default)]
pub struct Elf<'a> {
    pub machine: u16,
    pub interpreter: Option<&'a str>,
    pub needed: &'a [&'a str],
    pub runpath: Option<&'a str>,
    /// A symbol version wanted of the first needed library.
    pub needs_version: Option<&'a str>,
    pub defines_version: Option<&'a str>,
    /// Makes it a kernel module.
    pub modinfo: Option<&'a str>,
}

pub fn plain(machine: u16) -> Vec<u8> {
    Elf { machine, ..Elf::default() }.bytes()
}

/// Little-endian numbers, each with its width.
fn pack<const N: usize>(widths: [usize; N], values: [usize; N]) -> Vec<u8> {
    let field = |(width, value): (usize, usize)| (value as u64).to_le_bytes().into_iter().take(width);
    widths.into_iter().zip(values).flat_map(field).collect()
}

impl Elf<'_> {
    pub fn bytes(&self) -> Vec<u8> {
        const HEADERS: usize = 1024;
        let mut strings = vec![0];
        let mut string = |text: &str| {
            strings.extend(text.bytes().chain([0]));
            strings.len() - text.len() - 1
        };
        let mut tags: Vec<_> = self.needed.iter().map(|name| [1, string(name)]).collect();
        tags.extend(self.runpath.map(|path| [29, string(path)]));
        // Each section's name, type and contents.
        let mut sections = Vec::from_iter(self.modinfo.map(|info| (string(".modinfo"), 1, info.into())));
        if let Some(version) = self.needs_version {
            let need = [1, 1, string(self.needed[0]), 16, 0, 0, 0, 2, string(version), 0];
            sections.push((0, 0x6fff_fffe, pack([2, 2, 4, 4, 4, 4, 2, 2, 4, 4], need)));
        }
        if let Some(version) = self.defines_version {
            let definition = [1, 0, 2, 1, 0, 20, 0, string(version), 0];
            sections.push((0, 0x6fff_fffd, pack([2, 2, 2, 2, 4, 4, 4, 4, 4], definition)));
        }
        tags.extend([[5, HEADERS], [10, strings.len()], [0, 0]]);
        sections.insert(0, (0, 3, strings));

        let mut body = Vec::new();
        let mut place = |bytes: &[u8]| {
            body.extend_from_slice(bytes);
            (HEADERS + body.len() - bytes.len(), bytes.len())
        };
        let mut section_table = vec![0; 64];
        for (name, kind, contents) in &sections {
            let (at, size) = place(contents);
            section_table
                .extend(pack([4, 4, 8, 8, 8, 8, 4, 4, 8, 8], [*name, *kind, 0, at, at, size, 1, 1, 1, 0]));
        }
        let mut segments = vec![(2, place(&Vec::from_iter(tags.iter().flat_map(|tag| pack([8, 8], *tag)))))];
        segments.extend(self.interpreter.map(|path| (3, place(format!("{path}\0").as_bytes()))));
        segments.push((1, (0, HEADERS + body.len())));

        let kind = if self.modinfo.is_some() { 1 } else { 3 };
        let (machine, after_segments) = (self.machine.into(), 64 + 56 * segments.len());
        let mut file = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
        file.extend(pack([2, 2, 4, 8, 8, 8, 4], [kind, machine, 1, 0, 64, after_segments, 0]));
        file.extend(pack([2; 6], [64, 56, segments.len(), 64, sections.len() + 1, 1]));
        for (kind, (at, size)) in segments {
            file.extend(pack([4, 4, 8, 8, 8, 8, 8, 8], [kind, 4, at, at, at, size, size, 1]));
        }
        file.extend(section_table);
        file.resize(HEADERS, 0);
        [file, body].concat()
    }
}
