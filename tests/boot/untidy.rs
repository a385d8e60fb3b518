//! Settings files as people save them.

use rig::{Boot, Image, Tree};

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_file_reads_as_a_clean_one_would() {
    let shared = b"# caf\xe9\r\nVersion = 1 \r\nPath\t= \"/srv/my files\"";
    let root = Tree::probe()
        .file("/etc/rpi-image-gen/slot-shared.d/a.conf", shared)
        .with("mkdir -p 'srv/my files'")
        .erofs();
    let data = Image::data().luks("");
    let uuid = data.run("cryptsetup luksUUID $IMAGE").to_uppercase();
    let guest = Boot::new(&Image::mbr(&[&Image::blank(1), &root, &root, &data]), "")
        .config(utf16("# Größe\r\n\tslot\t=  'b' \r\n"))
        .file("/boot/slot.map", "\u{feff}a.boot = ::1\r\na.system=\"::2\"\r\n\r\nb.boot=::1 \r\nb.system=::3")
        .file("/etc/crypttab", format!("\u{feff}data\t UUID=\"{uuid}\"\t/my\\040key  luks \r\n"))
        .file("/my key", Image::KEY)
        .boots();
    assert_eq!(guest.is_healthy_in("b").mount("/srv/my files").source, "/dev/mapper/data");
}
