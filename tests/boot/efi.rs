//! What systemd-boot says of where it ran from.

use rig::{Ab, Boot, Image, Initramfs, Kernel};

#[test]
fn the_loaders_partition_alone_names_the_slot() {
    let default_modules = Initramfs { kernel: Kernel::PACKED, modules: Vec::new(), ..Initramfs::default() };
    let (esp, Ab { system_a, system_b, persistent }) =
        (Image::esp("os.efi", &default_modules.uki("1", "")), Ab::probe());
    let disk = Image::gpt(&[
        ("boot_a", &Image::blank(1)),
        ("boot_b", &esp),
        ("system_a", &system_a),
        ("system_b", &system_b),
        ("persistent", &persistent),
    ]);
    let guest = Boot::from_ovmf(&disk).boots();
    assert_eq!(guest.is_healthy_in("b").mount("/").source, "/dev/vda4");
    guest.log.says("the firmware's boot partition vda2 names slot b");
}
