//! The directories that an image asks both slots to share.

use crate::error::{Kind, Result};
use crate::files::Files;
use crate::format::shared;
use crate::plan::{Action, Base, Plan, Step, StepKind, is_within};
use crate::settings::raspberry_pi::SHARED_PATHS;
use crate::settings::value;

pub struct Shared {
    /// As declared, which is also its place below `shared` on the data partition.
    pub path: String,
    /// Where that leads in the image.
    target: String,
    /// `file:line`.
    pub origin: String,
    only_missing: bool,
}

/// The paths to share, and a warning step for each file or path that is skipped. `resolve` gives a
/// path's target in the image, or refuses it.
pub fn paths(image: &dyn Files, resolve: impl Fn(&str) -> Result<String>) -> (Vec<Shared>, Plan) {
    let mut paths: Vec<Shared> = Vec::new();
    let (mut skipped, mut unread) = (Plan::new(), Plan::new());
    let mut skip =
        |what: &str, error| skipped.push(super::skipped(format!("share {what}"), "the image asks", error));
    let names = image.list(SHARED_PATHS).map_err(|error| skip("any path", error)).unwrap_or_default();
    for name in names.iter().filter(|name| name.ends_with(".conf") && !name.starts_with('.')) {
        let file = format!("{SHARED_PATHS}/{name}");
        let parsed = image.read(&file).and_then(|bytes| shared::parse(&file, &bytes.unwrap_or_default()));
        let parsed = parsed.unwrap_or_else(|error| {
            // A file of another version is for another reader. One that is merely wrong has asked for state.
            let kind =
                if error.kind() == Kind::Unsupported { StepKind::SkipState } else { StepKind::KeepState };
            unread.push(Step::refused(kind, format!("share the paths of {name}"), "the image asks", error));
            shared::SharedPaths::default()
        });
        let only_missing = parsed.only_missing;
        for (written, origin) in parsed.paths {
            match value::path(&written).and_then(|path| Ok((resolve(&path)?, path))) {
                Err(error) => skip(&written, error.about(&origin)),
                Ok((target, path)) => match paths.iter_mut().find(|earlier| earlier.target == target) {
                    // Of two rules for one directory, the one that overwrites less holds.
                    Some(earlier) => earlier.only_missing |= only_missing,
                    None => paths.push(Shared { path, target, origin, only_missing }),
                },
            }
        }
    }
    (paths, [skipped, unread].concat())
}

impl Shared {
    pub fn source(&self) -> String {
        format!("/shared{}", self.path)
    }

    /// Leaves the shared paths below this one to their own rules.
    pub fn push(&self, store: Base, all: &[Self], identity: Option<&[u8]>) -> Step {
        let nested = all.iter().filter(|other| other.path != self.path && is_within(&other.path, &self.path));
        let push = Action::Push {
            from: Base::Image.at(&self.target),
            to: store.at(&self.source()),
            overwrite: !self.only_missing,
            except: nested.map(Self::source).collect(),
            identity: identity.filter(|_| store == Base::Data).map(Vec::from),
        };
        Step::new(
            StepKind::UpdateShared,
            format!("update {}", self.path),
            "the image's files are pushed on every boot",
            vec![push],
        )
    }
}
