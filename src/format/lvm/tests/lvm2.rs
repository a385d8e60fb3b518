//! Groups made by the real lvm, on loop devices that it is confined to.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use crate::error::Kind;
use crate::format::bytes::Fields;
use crate::format::lvm::{Group, PhysicalVolume};
use crate::format::reader::Reader;

/// Two disks, which commands call `@0` and `@1`.
struct Disks {
    directory: tempfile::TempDir,
    devices: Vec<String>,
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Disks {
    fn new() -> Self {
        let mut disks = Self { directory: tempfile::tempdir().unwrap(), devices: Vec::new() };
        for index in 0..2 {
            File::create(disks.path(index)).unwrap().set_len(32 << 20).unwrap();
            let device = output_of(Command::new("losetup").args(["--find", "--show"]).arg(disks.path(index)));
            disks.devices.push(device.trim().into());
        }
        disks
    }

    fn path(&self, index: usize) -> PathBuf {
        self.directory.path().join(index.to_string())
    }

    fn lvm(&self, arguments: &str) -> String {
        let arguments = arguments.replace("@0", &self.devices[0]).replace("@1", &self.devices[1]);
        let mut command = Command::new("lvm");
        command.env("LVM_SYSTEM_DIR", self.directory.path()).current_dir(&self.directory);
        command.args(arguments.split_whitespace());
        output_of(command.args(["--driverloaded", "n", "--devices", &self.devices.join(",")]))
    }

    fn create(&self, arguments: &str) {
        self.lvm(&format!("lvcreate -an -Zn {arguments}"));
    }

    fn reader(&self, index: usize) -> Reader {
        Reader::of_file(File::open(self.path(index)).unwrap()).unwrap()
    }

    fn volume(&self, index: usize) -> PhysicalVolume {
        PhysicalVolume::read(&self.reader(index)).unwrap().unwrap()
    }

    fn group(&self, indexes: &[usize]) -> Group {
        let volumes: Vec<_> = indexes.iter().map(|&index| self.volume(index)).collect();
        let [group] = Group::assemble(&volumes.iter().collect::<Vec<_>>()).try_into().unwrap();
        group
    }

    /// Holds every segment of `group` against what lvm reports.
    fn assert_matches(&self, group: &Group) {
        let fields =
            "lv_dm_path,vg_uuid,lv_uuid,lv_attr,pv_uuid,pe_start,pvseg_start,vg_extent_size,seg_size";
        let report = self.lvm(&format!(
            "pvs --segments --noheadings --units b --nosuffix --separator , -S segtype=linear -O lv_name,seg_start -o {fields}"
        ));
        let theirs = report.lines().map(|line| {
            let row: Vec<&str> = line.trim().split(',').collect();
            let number = |index: usize| row[index].parse::<u64>().unwrap();
            let uuid = format!("LVM-{}", [row[1], row[2]].concat().replace('-', ""));
            let place = (row[4].to_string(), number(5) + number(6) * number(7), number(8));
            (row[0].to_string(), uuid, row[3].starts_with("-r"), place)
        });
        let mut ours = Vec::new();
        for volume in &group.volumes {
            for extent in volume.extents().unwrap() {
                let path = format!("/dev/mapper/{}", volume.mapper_name());
                let place = (extent.pv, extent.offset, extent.length);
                ours.push((path, volume.dm_uuid().to_string(), volume.read_only, place));
            }
        }
        assert!(!ours.is_empty());
        assert_eq!(ours, theirs.collect::<Vec<_>>());
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        for device in &self.devices {
            let _ = Command::new("losetup").args(["--detach", device]).status();
        }
    }
}

#[test]
#[ignore = "needs lvm and root"]
fn segments_over_two_disks_lie_where_lvm_says_whichever_copy_is_left() {
    let disks = Disks::new();
    disks.lvm("pvcreate --pvmetadatacopies 2 --labelsector 3 @0");
    assert!(Group::assemble(&[&disks.volume(0)]).is_empty());
    disks.lvm("vgcreate -s 1M my-vg @0 @1");
    disks.create("-l 3 -n a-1 my-vg @0");
    disks.create("-l 2 -n b -p r my-vg @0");
    disks.lvm("lvextend -l +4 my-vg/a-1 @1");
    disks.lvm("lvextend -l +1 my-vg/a-1 @0");
    let group = disks.group(&[0, 1]);
    disks.assert_matches(&group);
    assert_eq!(group.volumes[0].extents().unwrap().len(), 3);
    assert_eq!(group.members, [disks.volume(0).uuid, disks.volume(1).uuid]);

    for (damaged, other) in [(1, 0), (0, 0)] {
        File::options().write(true).open(disks.path(damaged)).unwrap().write_all_at(b"x", 4200).unwrap();
        assert_eq!(disks.volume(damaged).warnings.len(), 1);
        assert_eq!(disks.group(&[damaged, other]), group);
    }
}

#[test]
#[ignore = "needs lvm and root"]
fn ignored_and_absent_areas_say_nothing() {
    for setup in ["--pvmetadatacopies 0", "--metadataignore y"] {
        let disks = Disks::new();
        disks.lvm(&format!("pvcreate {setup} @0"));
        disks.lvm("vgcreate vg @0 @1");
        disks.create("-l 1 -n a vg @0");
        let silent = disks.volume(0);
        assert!(silent.warnings.is_empty() && Group::assemble(&[&silent]).is_empty(), "{silent:?}");
        disks.assert_matches(&disks.group(&[0, 1]));
    }
}

#[test]
#[ignore = "needs lvm and root"]
fn reads_a_record_that_wraps_around_the_ring() {
    let disks = Disks::new();
    disks.lvm("vgcreate -s 512K --metadatasize 32K --dataalignment 4K vg @0");
    let wraps = (0..60).any(|number| {
        disks.create(&format!("-l 1 -n v{number:02} vg"));
        let header: [u8; 512] = disks.reader(0).array(4096).unwrap();
        header.le64(40) + header.le64(48) > header.le64(32)
    });
    assert!(wraps);
    disks.assert_matches(&disks.group(&[0]));
}

#[test]
#[ignore = "needs lvm and root"]
fn other_types_are_refused_by_name_and_do_not_hide_a_linear_volume() {
    let disks = Disks::new();
    disks.lvm("vgcreate -s 1M vg @0 @1");
    for name in ["linear", "origin", "snap"] {
        disks.create(&format!("-l 1 -n {name} vg @0"));
    }
    disks.create("-l 2 -i 2 -n stripes vg");

    // lvcreate makes the rest only with the kernel's help. vgcfgrestore checks them and needs none.
    let volume = |name: &str, visible: &str, segment: &str| {
        let id = name.replace('_', "");
        format!(
            "{name} {{ id = \"{id:x<32}\" status = [\"READ\", \"WRITE\"{visible}] segment_count = 1
             segment1 {{ start_extent = 0 extent_count = 1 {segment} }} }}\n"
        )
    };
    let shown = |name, segment| volume(name, ", \"VISIBLE\"", segment);
    let hidden = |name, first| {
        volume(name, "", &format!(r#"type = "striped" stripe_count = 1 stripes = ["pv1", {first}]"#))
    };
    let added = [
        shown("snapshot0", r#"type = "snapshot" chunk_size = 8 origin = "origin" cow_store = "snap""#),
        shown(
            "pool",
            r#"type = "thin-pool" metadata = "pool_tmeta" pool = "pool_tdata" transaction_id = 1 chunk_size = 128"#,
        ),
        shown("thin", r#"type = "thin" thin_pool = "pool" transaction_id = 0 device_id = 1"#),
        hidden("pool_tmeta", 20),
        hidden("pool_tdata", 21),
    ];
    disks.lvm("vgcfgbackup -f text vg");
    let path = disks.directory.path().join("text");
    let start = "logical_volumes {\n";
    fs::write(
        &path,
        fs::read_to_string(&path).unwrap().replace(start, &(start.to_string() + &added.concat())),
    )
    .unwrap();
    disks.lvm("vgcfgrestore --force -y -f text vg");

    let group = disks.group(&[0, 1]);
    let mut names: Vec<_> = group.volumes.iter().map(|volume| &volume.name).collect();
    names.sort();
    assert_eq!(names, disks.lvm("lvs --noheadings -o lv_name").split_whitespace().collect::<Vec<_>>());
    let extents =
        |group: &Group, name| group.volumes.iter().find(|volume| volume.name == name).unwrap().extents();
    assert_eq!(extents(&group, "linear").unwrap().len(), 1);
    for (name, kind) in [
        ("origin", "snapshot origin"),
        ("snap", "snapshot"),
        ("stripes", "striped"),
        ("pool", "thin-pool"),
        ("thin", "thin"),
    ] {
        let error = extents(&group, name).unwrap_err();
        assert_eq!(error.cause(), format!("vg/{name}: {kind} volumes are not supported"));
        assert_eq!(error.kind(), Kind::Unsupported);
    }
}

#[test]
#[ignore = "needs lvm and root"]
fn a_system_id_leaves_volumes_writable_and_an_export_closes_them() {
    let disks = Disks::new();
    let settings = "global { system_id_source = \"lvmlocal\" } local { system_id = \"device\" }";
    fs::write(disks.directory.path().join("lvm.conf"), settings).unwrap();
    disks.lvm("vgcreate vg @0");
    disks.create("-l 1 -n a vg");
    disks.assert_matches(&disks.group(&[0]));
    disks.lvm("vgexport vg");
    assert_eq!(disks.group(&[0]).volumes[0].extents().unwrap_err().cause(), "vg/a: its group is exported");
}
