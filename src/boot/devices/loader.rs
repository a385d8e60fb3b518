//! Loading modules: only those that are asked for, and side by side where they are independent.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::sync::Mutex;

use rustix::io::Errno;

use super::catalogue::Catalogue;
use super::jobs::{JobId, Jobs, lock};
use crate::error::Worded;
use crate::format::modules::ModuleId;
use crate::settings::Settings;
use crate::sys;

/// `MODULE_INIT_COMPRESSED_FILE`.
const KERNEL_DECOMPRESSES: i32 = 4;

pub struct Loader {
    settings: &'static Settings,
    pub catalogue: Catalogue<'static>,
    pub jobs: &'static Jobs,
    started: Mutex<Vec<(ModuleId, JobId)>>,
}

impl Loader {
    pub fn new(settings: &'static Settings) -> Self {
        let jobs = Box::leak(Box::default());
        Self { settings, catalogue: Catalogue::read(settings), jobs, started: Mutex::default() }
    }

    /// Starts to load what provides `alias`, and gives the jobs to wait for. `parameters` are for the
    /// providers themselves, after those of the settings.
    pub fn start(&self, alias: &str, parameters: &str) -> Vec<JobId> {
        self.start_after(&[], alias, parameters)
    }

    pub fn start_after(&self, earlier: &[JobId], alias: &str, parameters: &str) -> Vec<JobId> {
        let index = &self.catalogue.index;
        let (providers, mut started) = (index.providers(alias), lock(&self.started));
        let mut jobs = Vec::new();
        for (id, after) in index.load_order(&providers) {
            let job_of = |id: &ModuleId| started.iter().find(|(module, _)| module == id).map(|(_, job)| *job);
            let job = job_of(&id).unwrap_or_else(|| {
                let parameters = if providers.contains(&id) { parameters } else { "" };
                self.start_one(
                    id,
                    after.iter().filter_map(job_of).chain(earlier.iter().copied()).collect(),
                    parameters,
                )
            });
            if !started.contains(&(id, job)) {
                started.push((id, job));
            }
            jobs.push(job);
        }
        jobs
    }

    pub fn load(&self, alias: &str) {
        self.jobs.wait_for(&self.start(alias, ""));
    }

    fn start_one(&self, id: ModuleId, after: Vec<JobId>, more_parameters: &str) -> JobId {
        let name = self.catalogue.index.name(id);
        let path = format!("{}/{}", self.catalogue.directory, self.catalogue.index.path(id));
        let parameters = self.settings.module_parameters(name) + more_parameters;
        let work = move || match if is_loaded(name) { Ok(()) } else { insert(&path, &parameters) } {
            Err(cause) if Errno::from_io_error(&cause) == Some(Errno::NODEV) => {
                log::debug!("{name} is for other hardware")
            }
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                log::warn!("cannot load module {name}: {}", Worded(cause))
            }
            _ => log::debug!("loaded {name}"),
        };
        self.jobs.start(format!("module {name}"), after, work)
    }
}

/// Another process may have loaded it.
pub fn is_loaded(module: &str) -> bool {
    sys::attribute(&format!("/sys/module/{}/initstate", module.replace('-', "_"))) == "live"
}

fn insert(path: &str, parameters: &str) -> io::Result<()> {
    let flags = if path.ends_with(".ko") { 0 } else { KERNEL_DECOMPRESSES };
    Ok(rustix::system::finit_module(File::open(path)?, &CString::new(parameters)?, flags)?)
}
