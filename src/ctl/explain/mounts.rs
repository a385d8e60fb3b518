//! The mount table that a boot's actions would leave.

use crate::format::mount_options;
use crate::plan::{Action, Base, Place, is_within};

#[derive(Clone)]
pub struct Mounted {
    pub at: Place,
    pub device: String,
    /// The directory of the file system that shows here.
    pub directory: String,
    pub fstype: String,
    pub options: String,
    /// The directory of the root's image that shows here, if one does.
    image: Option<String>,
}

#[derive(Clone)]
pub struct Mounts(Vec<Mounted>);

impl Mounted {
    fn whole(at: &Place, device: &str, fstype: &str, options: &str) -> Self {
        Self {
            at: at.clone(),
            device: device.into(),
            directory: "/".into(),
            fstype: fstype.into(),
            options: options.into(),
            image: (at.base == Base::Image).then(|| at.path.clone()),
        }
    }

    /// As findmnt writes it: `/dev/vda6[/home]`.
    pub fn source(&self) -> String {
        match self.directory.as_str() {
            "/" => self.device.clone(),
            directory => format!("{}[{directory}]", self.device),
        }
    }
}

impl Mounts {
    pub fn new() -> Self {
        Self(vec![Mounted::whole(&Base::Ram.top(), "tmpfs", "tmpfs", "rw")])
    }

    pub fn apply(&mut self, action: &Action) {
        let mounted = match action {
            Action::Mount(mount) => {
                let options = mount_options::join(mount.flags, &mount.options);
                Some(Mounted::whole(&mount.to, &mount.source, &mount.types.join(" or "), &options))
            }
            Action::Bind { from, to } => self.find(from).map(|source| Mounted { at: to.clone(), ..source }),
            Action::Remount { at, flags } => {
                if let Some(mounted) = self.0.iter_mut().rfind(|mounted| mounted.at == *at) {
                    let (_, own) = mount_options::split(*flags, &mounted.options);
                    mounted.options = mount_options::join(*flags, &own.join(","));
                }
                None
            }
            Action::Overlay { lower, upper, to, .. } => {
                let options = format!("rw,lowerdir={lower},upperdir={upper}");
                Some(Mounted {
                    image: self.in_image(lower),
                    ..Mounted::whole(to, "overlay", "overlay", &options)
                })
            }
            _ => None,
        };
        self.0.extend(mounted);
    }

    /// Those that the real system starts with, in order of path.
    pub fn of_root(&self) -> Vec<&Mounted> {
        let mut mounts: Vec<&Mounted> = self.0.iter().filter(|it| it.at.base == Base::Root).collect();
        mounts.sort_by_key(|mounted| &mounted.at.path);
        mounts
    }

    /// The path in the root's image that `place` shows.
    pub fn in_image(&self, place: &Place) -> Option<String> {
        self.find(place)?.image
    }

    /// What a bind of `place` would show.
    fn find(&self, place: &Place) -> Option<Mounted> {
        let covers = |it: &&Mounted| it.at.base == place.base && is_within(&place.path, &it.at.path);
        let holder = self.0.iter().rfind(covers)?;
        let rest = place.path.strip_prefix(&holder.at.path)?.trim_matches('/');
        let below = |top: &str| match rest {
            "" => top.into(),
            _ => format!("{}/{rest}", top.trim_end_matches('/')),
        };
        Some(Mounted {
            directory: below(&holder.directory),
            image: holder.image.as_deref().map(below),
            ..holder.clone()
        })
    }
}
