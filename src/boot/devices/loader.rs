//! Loading modules: only those that are asked for, and side by side where they are independent.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use rustix::io::Errno;

use crate::error::Worded;
use crate::files::{Directory, Files};
use crate::format::modules::{Index, MODULES, ModuleId};
use crate::settings::Settings;

/// `MODULE_INIT_COMPRESSED_FILE`.
const KERNEL_DECOMPRESSES: i32 = 4;
/// A driver that hangs on one device must not hang the boot.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Loader<'a> {
    settings: &'a Settings,
    directory: String,
    index: Index<'static>,
    progress: Arc<Progress>,
    /// Why none of the packed modules can load.
    pub mismatch: Option<String>,
}

#[derive(Default)]
struct Progress {
    /// Each module that has been started, and whether it has finished, well or badly.
    modules: Mutex<Vec<(ModuleId, bool)>>,
    changed: Condvar,
}

impl<'a> Loader<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        let directory = format!("{MODULES}/{release}");
        let packed = (&Directory("/".into()) as &dyn Files).list(MODULES).unwrap_or_default();
        let mismatch = (!packed.is_empty() && !packed.contains(&release)).then(|| {
            format!("the initramfs has modules for {}, but the kernel is {release}", packed.join(" and "))
        });
        mismatch.iter().for_each(|mismatch| log::warn!("{mismatch}"));
        let text = |name: &str| -> &'static str {
            crate::sys::attribute(&format!("{directory}/modules.{name}")).leak()
        };
        let mut index = Index::parse(text("dep"), text("alias"), text("softdep"));
        index.keep_to_processor(&crate::sys::attribute("/sys/devices/system/cpu/modalias"));
        Self { settings, directory, index, progress: Arc::default(), mismatch }
    }

    pub fn has_modules(&self) -> bool {
        std::fs::metadata(&self.directory).is_ok()
    }

    pub fn has(&self, alias: &str) -> bool {
        !self.index.providers(alias).is_empty()
    }

    /// Starts to load what provides `aliases`, and gives the modules to wait for.
    pub fn start(&self, aliases: &[String]) -> Vec<ModuleId> {
        let wanted: Vec<ModuleId> = aliases.iter().flat_map(|alias| self.index.providers(alias)).collect();
        let order = self.index.load_order(&wanted);
        for (id, after) in &order {
            if self.progress.claim(*id) {
                self.spawn(*id, after.clone());
            }
        }
        order.into_iter().map(|(id, _)| id).collect()
    }

    /// Waits for modules that have been started.
    pub fn finish(&self, modules: &[ModuleId]) {
        for id in self.progress.wait_for(modules) {
            log::warn!("module {} is taking too long; going on without it", self.index.name(id));
            self.progress.mark_finished(id);
        }
    }

    pub fn load(&self, aliases: &[String]) {
        self.finish(&self.start(aliases));
    }

    /// A module that is still being read would keep the initramfs in memory.
    pub fn finish_all(&self) {
        let started: Vec<ModuleId> = self.progress.lock().iter().map(|(id, _)| *id).collect();
        self.finish(&started);
    }

    fn spawn(&self, id: ModuleId, after: Vec<ModuleId>) {
        let name = self.index.name(id);
        let path = format!("{}/{}", self.directory, self.index.path(id));
        let parameters = self.settings.module_parameters(name);
        let progress = self.progress.clone();
        let job = move || {
            progress.wait_for(&after);
            match insert(&path, &parameters).map_err(|cause| (Errno::from_io_error(&cause), cause)) {
                Ok(()) | Err((Some(Errno::EXIST), _)) => log::debug!("loaded {name}"),
                Err((Some(Errno::NODEV), _)) => log::debug!("{name} is for other hardware"),
                Err((_, cause)) => log::warn!("cannot load module {name}: {}", Worded(cause)),
            }
            progress.mark_finished(id);
        };
        if std::thread::Builder::new().stack_size(64 << 10).spawn(job.clone()).is_err() {
            job();
        }
    }
}

fn insert(path: &str, parameters: &str) -> io::Result<()> {
    let flags = if path.ends_with(".ko") { 0 } else { KERNEL_DECOMPRESSES };
    Ok(rustix::system::finit_module(File::open(path)?, &CString::new(parameters)?, flags)?)
}

impl Progress {
    fn lock(&self) -> std::sync::MutexGuard<'_, Vec<(ModuleId, bool)>> {
        self.modules.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// True the first time.
    fn claim(&self, id: ModuleId) -> bool {
        let mut modules = self.lock();
        let is_new = !modules.iter().any(|(started, _)| *started == id);
        modules.extend(is_new.then_some((id, false)));
        is_new
    }

    fn mark_finished(&self, id: ModuleId) {
        self.lock().iter_mut().for_each(|(started, finished)| *finished |= *started == id);
        self.changed.notify_all();
    }

    /// Gives those that have still not finished when our patience ends.
    fn wait_for(&self, wanted: &[ModuleId]) -> Vec<ModuleId> {
        let pending = |modules: &[(ModuleId, bool)]| -> Vec<ModuleId> {
            wanted.iter().copied().filter(|id| modules.contains(&(*id, false))).collect()
        };
        let waited =
            self.changed.wait_timeout_while(self.lock(), PATIENCE, |modules| !pending(modules).is_empty());
        pending(&waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}
