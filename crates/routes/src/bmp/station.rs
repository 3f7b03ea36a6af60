//! The station as its owner sees it.

use std::io::{self, Read};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::report::BmpReport;
use super::settings::BmpSettings;
use super::shared::StationCore;
use super::{listener, saved};
use crate::published::PublishedRoutes;

/// Keeps the routes of the routers that connect to it. Dropping it ends its threads and closes its sockets, and leaves
/// the tables that it has published as they are.
pub struct BmpStation {
    core: Arc<StationCore>,
    listener: Mutex<Option<JoinHandle<()>>>,
}

impl BmpStation {
    /// `name` is the map's, for the log.
    pub fn new(name: &str, settings: BmpSettings, published: Arc<PublishedRoutes>) -> Self {
        Self { core: StationCore::new(name, settings, published).into(), listener: Mutex::default() }
    }

    /// Publishes what [`Self::save`] gave, as the routes of sessions that dropped then. Call it before [`Self::listen`].
    pub fn restore(&self, saved: &[u8]) -> Result<(), String> {
        saved::restore(&self.core, saved)
    }

    /// Binds the address and starts the threads, which take the caller's CPUs. A second call does nothing.
    pub fn listen(&self) -> io::Result<()> {
        let mut thread = self.listener.lock();
        if thread.is_none() {
            let (core, socket) = (Arc::clone(&self.core), listener::bind(self.core.registry.lock().settings.listen)?);
            let accept = move || listener::accept_sessions(&core, socket);
            *thread = Some(thread::Builder::new().name("bmp".into()).spawn(accept)?);
        }
        Ok(())
    }

    /// Reads one whole session on the caller's thread, as if `sender` had connected.
    pub fn read_session(&self, sender: IpAddr, stream: impl Read) {
        if let Some(admitted) = self.core.admit(sender) {
            self.core.serve(&admitted, stream);
        }
    }

    /// Takes all settings but `listen` and `distinguisher`. A sender that is no longer allowed loses its routes.
    pub fn reconfigure(&self, settings: BmpSettings) {
        self.core.budget.set_limit(settings.max_routes);
        let mut registry = self.core.registry.lock();
        let (listen, distinguisher) = (registry.settings.listen, registry.settings.distinguisher);
        registry.settings = BmpSettings { listen, distinguisher, ..settings };
        self.core.published.publish(registry.tables());
    }

    /// This changes whenever [`Self::save`] would give something else, the time apart.
    pub fn revision(&self) -> u64 {
        self.core.revision.load(Relaxed)
    }

    pub fn save(&self) -> Vec<u8> {
        saved::save(&self.core)
    }

    /// This waits for no session.
    pub fn report(&self) -> BmpReport {
        let routers = self.core.registry.lock().reports();
        self.core.counters.report(routers)
    }
}

impl Drop for BmpStation {
    fn drop(&mut self) {
        self.core.is_stopping.store(true, Relaxed);
        if let Some(thread) = self.listener.get_mut().take() {
            _ = thread.join();
        }
    }
}
