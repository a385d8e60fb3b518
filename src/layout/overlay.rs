//! `overlay`: the slot as the lower layer of a writable `/`.

use super::data::Convention;
use super::state::State;
use super::{Mounted, Rules, plain};
use crate::error::Result;
use crate::plan::Plan;
use crate::settings::{Layout, Upper};

const DATA: Convention = Convention { partition: Layout::OVERLAY_DATA, label: "data", mount_point: "/data" };
pub const RULES: Rules = Rules { may_write: false, data: Some(DATA), compose, ..plain::RULES };

fn compose(mounted: &Mounted) -> Result<Plan> {
    let state = State::new(mounted, &DATA);
    let upper = mounted.settings.overlay.unwrap_or(Upper::Ram);
    let mut plan = plain::with_usr(mounted, state.overlay("/", "root", upper));
    plan.extend(state.finish(true));
    Ok(plan)
}
