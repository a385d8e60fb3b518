use rig::{Ab, Boot, Kernel};

#[test]
fn smoke() {
    for k in [Kernel::Linux6_1, Kernel::Linux6_12, Kernel::Aarch64] {
        let t = std::time::Instant::now();
        let disk = Ab::of(&rig::Tree::probe_for(k.arch())).disk();
        println!("{:?}", t.elapsed());
        let vm = Boot::new(&disk, "slotinit.slot=a slotinit.log=debug").kernel(k).start();
        println!("{:?}", t.elapsed());
        let guest = vm.guest();
        println!("{:?} {}\n{:#?}\n{}", t.elapsed(), guest.log, guest.tree(), guest.status);
        guest.power_off();
        println!("{:?}", t.elapsed());
    }
}
