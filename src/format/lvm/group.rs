//! Volume groups, and where the bytes of their logical volumes lie.

use super::section::Section;
use super::{PhysicalVolume, RESTORE, SECTOR, checked_uuid, without_dashes};
use crate::error::{Error, Result};

/// Of each kind, in one group.
const MAX_VOLUMES: usize = 4096;
/// lvm's own limit.
const MAX_NAME_LENGTH: usize = 127;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: String,
    pub uuid: String,
    /// Rises with each change to the metadata.
    pub seqno: u64,
    /// The UUIDs of its physical volumes, present or not.
    pub members: Vec<String>,
    /// Those that `lvs` shows.
    pub volumes: Vec<LogicalVolume>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogicalVolume {
    pub name: String,
    pub read_only: bool,
    mapper_name: String,
    dm_uuid: String,
    /// A volume that we cannot map is an error only for a boot that needs it.
    extents: Result<Vec<Extent>>,
}

/// A run of bytes on one physical volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The [`PhysicalVolume::uuid`].
    pub pv: String,
    /// From the start of that device. Like `length`, a multiple of 512.
    pub offset: u64,
    pub length: u64,
}

impl Group {
    /// Each group that `physical_volumes` describe, by its newest metadata. Two may share a name.
    pub fn assemble(physical_volumes: &[&PhysicalVolume]) -> Vec<Self> {
        let copies = || physical_volumes.iter().flat_map(|volume| &volume.copies);
        let mut groups: Vec<Self> = Vec::new();
        for copy in copies() {
            match groups.iter_mut().find(|group| group.uuid == copy.uuid) {
                None => groups.push(copy.clone()),
                Some(group) if group.seqno < copy.seqno => *group = copy.clone(),
                Some(_) => {}
            }
        }
        for group in &mut groups {
            if copies().any(|copy| copy.uuid == group.uuid && copy.seqno == group.seqno && copy != group) {
                let conflict =
                    error!(Ambiguous, "the metadata of {} has two versions {}", group.name, group.seqno)
                        .advice("one disk is a clone that was changed: remove it, or run vgimportclone");
                group.volumes.iter_mut().for_each(|volume| volume.extents = Err(conflict.clone()));
            }
        }
        groups
    }

    pub(super) fn parse(text: &str) -> Result<Self> {
        let top = Section::parse(text)?;
        let [group] = top.sections.as_slice() else {
            return Err(error!(Invalid, "the metadata does not describe exactly one group"));
        };
        let (name, uuid) = (checked_name(group.name)?, checked_uuid(group.text("id")?)?);
        let layout = Layout::of(group)?;
        let mut volumes = Vec::new();
        for volume in layout.volumes {
            let has = |flag| volume.list("status").contains(&flag);
            // lvm shows a snapshot under the name of its hidden store, and not of its own entry.
            let is_shown = has("VISIBLE") || layout.snapshot_parts.contains(&(volume.name, "snapshot"));
            if !is_shown || volume.sections.iter().any(is_snapshot) {
                continue;
            }
            let name_volume =
                |error: Error| error.about(format_args!("{name}/{}", volume.name)).or_advice(RESTORE);
            volumes.push(LogicalVolume {
                name: checked_name(volume.name)?.into(),
                // The second is written in place of the first where the group has a system ID.
                read_only: !has("WRITE") && !volume.list("flags").contains(&"WRITE_LOCKED"),
                mapper_name: format!("{}-{}", name.replace('-', "--"), volume.name.replace('-', "--")),
                dm_uuid: format!(
                    "LVM-{}{}",
                    without_dashes(&uuid),
                    without_dashes(&checked_uuid(volume.text("id")?)?)
                ),
                extents: layout.extents(volume).map_err(name_volume),
            });
        }
        let members = layout.members.into_iter().map(|member| member.uuid).collect();
        Ok(Self { name: name.into(), uuid, seqno: group.number("seqno")?, members, volumes })
    }
}

impl LogicalVolume {
    /// Its name under /dev/mapper.
    pub fn mapper_name(&self) -> &str {
        &self.mapper_name
    }

    /// What lvm recognises its own mappings by.
    pub fn dm_uuid(&self) -> &str {
        &self.dm_uuid
    }

    /// In order, and never empty. The caller holds each against the size of its device.
    pub fn extents(&self) -> Result<Vec<Extent>> {
        self.extents.clone()
    }
}

/// What it takes to place any volume of one group.
struct Layout<'a> {
    /// In bytes.
    extent_size: u64,
    members: Vec<Member<'a>>,
    volumes: &'a [Section<'a>],
    /// The names of the volumes that take part in a snapshot, each with its part.
    snapshot_parts: Vec<(&'a str, &'static str)>,
    is_exported: bool,
}

struct Member<'a> {
    /// `pv0`, as segments call it.
    name: &'a str,
    uuid: String,
    /// The byte at which extent 0 starts.
    start: u64,
    extent_count: u64,
}

impl<'a> Layout<'a> {
    fn of(group: &'a Section) -> Result<Self> {
        let (physical, volumes) =
            (group.sections_of("physical_volumes"), group.sections_of("logical_volumes"));
        if physical.len().max(volumes.len()) > MAX_VOLUMES {
            return Err(error!(Invalid, "{} has more volumes than the limit of {MAX_VOLUMES}", group.name));
        }
        let extent_size = group.number("extent_size")?.checked_mul(SECTOR).filter(|&size| size > 0);
        let extent_size = extent_size.ok_or_else(|| group.lacks("extent_size"))?;
        let members = physical.iter().map(|member| Member::of(member, extent_size)).collect::<Result<_>>()?;

        let mut snapshot_parts = Vec::new();
        for snapshot in volumes.iter().filter_map(|volume| volume.sections.iter().find(|s| is_snapshot(s))) {
            for (key, part) in
                [("origin", "snapshot origin"), ("cow_store", "snapshot"), ("merging_store", "snapshot")]
            {
                snapshot_parts.extend(snapshot.text(key).ok().map(|name| (name, part)));
            }
        }
        let is_exported = group.list("status").contains(&"EXPORTED");
        Ok(Self { extent_size, members, volumes, snapshot_parts, is_exported })
    }

    fn extents(&self, volume: &Section) -> Result<Vec<Extent>> {
        if self.is_exported {
            return Err(error!(Unsupported, "its group is exported").advice("run vgimport"));
        }
        // Both look linear, but a write to the origin that passed by the snapshot would corrupt it.
        if let Some((_, part)) = self.snapshot_parts.iter().find(|(name, _)| *name == volume.name) {
            return Err(not_linear(part));
        }
        if volume.sections.is_empty() || volume.number("segment_count")? != volume.sections.len() as u64 {
            return Err(volume.lacks("segment_count"));
        }
        let (mut extents, mut size) = (Vec::new(), 0u64);
        for segment in &volume.sections {
            let extent = self.extent(segment)?;
            if segment.number("start_extent")? != size / self.extent_size {
                return Err(segment.lacks("start_extent"));
            }
            size = size.checked_add(extent.length).ok_or_else(|| segment.lacks("extent_count"))?;
            extents.push(extent);
        }
        Ok(extents)
    }

    fn extent(&self, segment: &Section) -> Result<Extent> {
        // lvm writes a linear segment as a striped one with a single stripe.
        let kind = segment.text("type")?;
        if kind != "striped" || segment.number("stripe_count")? > 1 {
            return Err(not_linear(kind));
        }
        let [name, first] = segment.list("stripes") else { return Err(segment.lacks("stripes")) };
        let Some(member) = self.members.iter().find(|member| member.name == *name) else {
            return Err(error!(Unsupported, "it lies on `{name}`, which is not a physical volume")
                .advice("if pvmove was interrupted, run it again to finish"));
        };
        let first: u64 = first.parse().map_err(|_| segment.lacks("stripes"))?;
        let count = segment.number("extent_count")?;
        if count == 0 || count > member.extent_count.saturating_sub(first) {
            return Err(error!(Invalid, "{} lies outside its physical volume", segment.name));
        }
        // `Member::of` has checked that no extent's end overflows.
        let offset = member.start + first * self.extent_size;
        Ok(Extent { pv: member.uuid.clone(), offset, length: count * self.extent_size })
    }
}

impl<'a> Member<'a> {
    fn of(section: &Section<'a>, extent_size: u64) -> Result<Self> {
        let start =
            section.number("pe_start")?.checked_mul(SECTOR).ok_or_else(|| section.lacks("pe_start"))?;
        let extent_count = section.number("pe_count")?;
        if extent_count > (u64::MAX - start) / extent_size {
            return Err(section.lacks("pe_count"));
        }
        Ok(Self { name: section.name, uuid: checked_uuid(section.text("id")?)?, start, extent_count })
    }
}

fn is_snapshot(segment: &Section) -> bool {
    segment.list("type") == ["snapshot"]
}

fn not_linear(kind: &str) -> Error {
    error!(Unsupported, "{kind} volumes are not supported").advice("boot from a plain linear volume")
}

/// Names become paths under /dev and words in udev rules.
fn checked_name(name: &str) -> Result<&str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+_.-".contains(&byte);
    if name.len() > MAX_NAME_LENGTH || matches!(name, "" | "." | "..") || !name.bytes().all(is_allowed) {
        return Err(error!(Invalid, "`{name}` is not a name that lvm allows"));
    }
    Ok(name)
}
