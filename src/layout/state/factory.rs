//! The copies of /home and /var in an image whose own have been emptied, by systemd's convention.

#[cfg(feature = "ctl")]
use crate::error::Error;
use crate::files::Files;
use crate::format::passwd;
use crate::plan::{Base, Place, is_within};

const FACTORY: &str = "/usr/share/factory";

/// Other directories there, such as `etc`, hold a distribution's samples and not this image's state.
fn is_state(path: &str) -> bool {
    is_within(path, "/home") || is_within(path, "/var")
}

/// The image's factory copy of `path`, if it has one.
pub fn copy_of(image: &dyn Files, path: &str) -> Option<Place> {
    let copy = is_state(path).then(|| image.canonical(&format!("{FACTORY}{path}")))?.ok()?;
    image.is_directory(&copy).then(|| Base::Image.at(&copy))
}

/// The name and home of each user who can log in, and whose home `tree` lacks.
fn homeless(tree: &dyn Files) -> Vec<(String, String)> {
    let passwd = tree.read("/etc/passwd").ok().flatten().unwrap_or_default();
    let passwd = String::from_utf8_lossy(&passwd);
    let lacking = passwd::logins(&passwd).filter(|(_, home)| is_state(home) && !tree.is_directory(home));
    lacking.map(|(name, home)| (name.into(), home.into())).collect()
}

/// For a root that has been put together. Keys to log in with go with a home.
pub fn warn_of_lost_homes(root: &dyn Files) {
    for (name, home) in homeless(root) {
        log::warn!(
            "user {name} has no home {home}: a factory reset restores only what the image has there or in {FACTORY}{home}"
        );
    }
}

/// Those whom a factory reset would leave without one.
#[cfg(feature = "ctl")]
pub fn users_without_homes(image: &dyn Files) -> Vec<Error> {
    let lost = homeless(image).into_iter().filter(|(_, home)| copy_of(image, home).is_none());
    let warning = |(name, home)| {
        error!(Missing, "user {name} will have no home after a factory reset, or in a boot from RAM")
            .seen(format!("the root has neither {home} nor {FACTORY}{home}"))
            .advice("put it in one of them, with any keys that the user logs in with")
    };
    lost.map(warning).collect()
}
