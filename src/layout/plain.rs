//! `plain`: one file system as `/`, as the kernel would have mounted it.

use super::{Mounted, Rules, init};
use crate::error::Result;
use crate::plan::{Action, Base, Plan, Step};

pub const RULES: Rules = Rules {
    find: |search| search.by_name_or_slot(),
    verity_name: "root",
    may_write: true,
    data: None,
    compose,
    init: init::programs,
};

fn compose(_: &Mounted) -> Result<Plan> {
    Ok(vec![image_as_root()])
}

pub fn image_as_root() -> Step {
    let bind = Action::Bind { from: Base::Image.top(), to: Base::Root.top() };
    Step::new("place the root", "the image is / as it stands", vec![bind])
}
