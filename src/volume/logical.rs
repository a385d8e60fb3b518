//! LVM's logical volumes, put together from the physical volumes on all disks.

use std::io;
use std::rc::Rc;

use super::disk::Disks;
use super::stack::{Origin, Volume};
use crate::error::{Error, Result};
use crate::format::lvm::{Extent, Group, LogicalVolume, PhysicalVolume};
use crate::format::reader::{Reader, Source};
use crate::format::superblock::Kind;
use crate::plan::{Mapping, mapper_path};

type Member<'a> = (&'a Rc<Volume>, &'a PhysicalVolume);

impl Disks {
    /// Adds each logical volume to the disk that it starts on, and says whether any was new, or any fault.
    pub fn add_logical_volumes(&mut self) -> bool {
        let volumes: Vec<Rc<Volume>> = self.0.iter().flat_map(|disk| disk.volumes.clone()).collect();
        let members: Vec<Member> =
            volumes.iter().filter_map(|volume| Some((volume, volume.physical()?))).collect();
        let mut added = false;
        for disk in &mut self.0 {
            // A clone of this disk has the same volumes, and must lend it none.
            let is_own = |member: &Member| member.0.disk == disk.device.name;
            let is_cloned = |uuid: &str| members.iter().any(|member| is_own(member) && member.1.uuid == uuid);
            let seen: Vec<Member> = members
                .iter()
                .copied()
                .filter(|member| is_own(member) || !is_cloned(&member.1.uuid))
                .collect();
            let groups = Group::assemble(&seen.iter().map(|member| member.1).collect::<Vec<_>>());
            let known_faults = disk.lvm_faults.len();
            let unreadable = disk.volumes.iter().filter_map(|volume| volume.read_physical().as_ref().err());
            let own = seen.iter().filter(|member| member.0.disk == disk.device.name);
            disk.lvm_faults =
                unreadable.cloned().chain(own.filter_map(|member| lost_group(member, &groups))).collect();
            for (group, logical) in
                groups.iter().flat_map(|group| group.volumes.iter().map(move |it| (group, it)))
            {
                let volume = assemble(group, logical, &seen);
                if seen
                    .iter()
                    .any(|member| member.0.disk == disk.device.name && group.members.contains(&member.1.uuid))
                {
                    let usable =
                        volume.as_ref().map_or_else(|| Err(incomplete(group, logical)), Volume::check_mapped);
                    disk.lvm_faults.extend(usable.err());
                }
                let Some(volume) = volume else { continue };
                let is_known = disk
                    .volumes
                    .iter()
                    .any(|known| known.path == volume.path && same_parents(known, &volume));
                if volume.disk == disk.device.name && !is_known {
                    disk.add(volume);
                    added = true;
                }
            }
            added |= disk.lvm_faults.len() > known_faults;
        }
        added
    }
}

fn same_parents(one: &Volume, other: &Volume) -> bool {
    one.parents().iter().map(Rc::as_ptr).eq(other.parents().iter().map(Rc::as_ptr))
}

impl Volume {
    fn physical(&self) -> Option<&PhysicalVolume> {
        self.read_physical().as_ref().ok()?.as_ref()
    }

    fn read_physical(&self) -> &Result<Option<PhysicalVolume>> {
        self.physical.get_or_init(|| {
            let read = if self.holds(Kind::Lvm) { PhysicalVolume::read(&self.reader) } else { Ok(None) };
            let read = read.map_err(|error| self.suspect_options(error).about(self.name()));
            let physical = read.inspect_err(|error| log::warn!("{}", error.cause()))?;
            physical
                .iter()
                .flat_map(|it| &it.warnings)
                .for_each(|warning| log::warn!("{}: {warning}", self.name()));
            Ok(physical)
        })
    }
}

/// For a physical volume whose metadata is damaged, and has no good copy on another.
fn lost_group((volume, physical): &Member, groups: &[Group]) -> Option<Error> {
    let is_known = groups.iter().any(|group| group.members.contains(&physical.uuid));
    let damage = physical.warnings.first().filter(|_| !is_known)?;
    let error = error!(Invalid, "{}: {damage}", volume.name());
    Some(volume.suspect_options(error.advice("recover the group's metadata with pvck and vgcfgrestore")))
}

fn incomplete(group: &Group, logical: &LogicalVolume) -> Error {
    error!(Missing, "{}/{}: a physical volume that it needs has not appeared", group.name, logical.name)
        .advice(format!("connect each disk of {}, and list any that is encrypted in crypttab", group.name))
}

/// `None` while a physical volume that it needs has not appeared.
fn assemble(group: &Group, logical: &LogicalVolume, members: &[Member]) -> Option<Volume> {
    let holders = |uuid: &str| -> Vec<Rc<Volume>> {
        members.iter().filter(|member| member.1.uuid == uuid).map(|member| member.0.clone()).collect()
    };
    let extents = logical.extents();
    let parents: Vec<Rc<Volume>> = match &extents {
        Ok(extents) => {
            extents.iter().map(|extent| holders(&extent.pv).into_iter().next()).collect::<Option<_>>()?
        }
        Err(_) => group.members.iter().flat_map(|uuid| holders(uuid)).take(1).collect(),
    };
    let mut parts = Vec::new();
    let mut segment = |extent: &Extent| {
        let holder = only_holder(holders(&extent.pv), extent)?;
        parts.push(holder.reader.slice(extent.offset, extent.length));
        Ok((extent.length, format!("{} {}", holder.path, extent.offset / 512)))
    };
    let about = |error: Error| error.about(format_args!("{}/{}", group.name, logical.name));
    let mapping = extents
        .and_then(|extents| extents.iter().map(&mut segment).collect::<Result<_>>().map_err(about))
        .map(|segments| Mapping {
            name: logical.mapper_name().into(),
            alias: None,
            uuid: logical.dm_uuid().into(),
            read_only: logical.read_only,
            target: "linear",
            segments,
        });

    let size = parts.iter().fold(0, |size: u64, part| size.saturating_add(part.size()));
    let first = parents.first()?.clone();
    let origin = Origin::Logical { parents, name: logical.name.clone(), mapping };
    let reader = Reader::new(Joined(parts), size);
    Some(Volume::new(mapper_path(logical.mapper_name()), &first.disk, reader, first.sector_size, origin))
}

fn only_holder(holders: Vec<Rc<Volume>>, extent: &Extent) -> Result<Rc<Volume>> {
    let names = holders.iter().map(|holder| holder.name()).collect::<Vec<_>>().join(", ");
    match holders.as_slice() {
        [holder] if holder.reader.holds(extent.offset, extent.length) => Ok(holder.clone()),
        [_] => Err(error!(Invalid, "it reaches past the end of {names}")
            .advice("the image is cut short: write it again")),
        _ => Err(error!(Ambiguous, "more than one physical volume has the UUID {}: {names}", extent.pv)
            .advice("remove the copy, or give it its own identity with vgimportclone")),
    }
}

/// Readers one after another.
struct Joined(Vec<Reader>);

impl Source for Joined {
    fn fill(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        for part in &self.0 {
            let here = part.size().saturating_sub(offset).min(buffer.len() as u64);
            let (now, later) = buffer.split_at_mut(here as usize);
            if here > 0 {
                part.fill(offset, now).map_err(|error| io::Error::other(error.cause()))?;
            }
            (offset, buffer) = (offset.saturating_sub(part.size()), later);
        }
        Ok(())
    }
}
