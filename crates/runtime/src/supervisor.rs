//! The main thread while the mediator runs: signals, reloads, upgrades, the watchdog and housekeeping.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};
use flowfold_config::{Config, OnStop};
use flowfold_engine::{Count, LossReport, LossTotals, Program};
use flowfold_io::StopOrder;
use flowfold_sys::wall_clock;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGUSR2};

use crate::handover::Handover;
use crate::inputs::Inputs;
use crate::merger::{MergerRequest, StopMode};
use crate::outputs::{OutputStarter, Outputs};
use crate::snapshot::{Mediator, dropped_rows};
use crate::state::{StrandedRows, find_stranded};
use crate::upgrade::UpgradeTrial;

const TICK: Duration = Duration::from_secs(1);
/// Losses are exported as options records at most this often.
const LOSS_REPORT_PERIOD: Duration = Duration::from_secs(10);
/// How long an output that a reload removes gets for its backlog.
const REMOVED_OUTPUT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a stop or an upgrade waits for a long checkpoint to be rewritten.
const COMPACTION_TIMEOUT: Duration = Duration::from_secs(10);
/// How often an upgrade's trial is looked at.
const TRIAL_TICK: Duration = Duration::from_millis(20);
/// The watchdog's timeout during an upgrade, which is the service's for a stop and a start.
const UPGRADE_WATCHDOG_MICROS: u32 = 300_000_000;

pub(crate) struct SupervisorSetup<'a> {
    /// The configuration's file, and the program's.
    pub(crate) path: &'a Path,
    pub(crate) own_path: &'a Path,
    /// The configuration at the start. A reload compares against it the settings that need a restart.
    pub(crate) config: &'a Config,
    pub(crate) mediator: &'a Mediator,
    pub(crate) inputs: &'a Inputs,
    pub(crate) starter: OutputStarter,
    /// This is filled for an upgrade.
    pub(crate) handover: &'a Handover,
    pub(crate) requests: Sender<MergerRequest>,
}

pub(crate) struct Supervisor<'a> {
    setup: SupervisorSetup<'a>,
    /// The configuration that was loaded last.
    current: Config,
    program: Arc<Program>,
    outputs: Outputs,
    trial: Option<UpgradeTrial>,
}

/// One moment by both clocks. Two such readings show whether the wall clock has stepped between them.
#[derive(Clone, Copy)]
struct ClockReading {
    wall: u64,
    monotonic: Instant,
}

impl ClockReading {
    fn now() -> Self {
        Self { wall: wall_clock(), monotonic: Instant::now() }
    }
}

fn notify(states: &[NotifyState<'_>]) {
    _ = sd_notify::notify(states);
}

fn notify_reloading() {
    notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
}

impl<'a> Supervisor<'a> {
    pub(crate) fn new(setup: SupervisorSetup<'a>, program: Arc<Program>, outputs: Outputs) -> Self {
        Self { current: setup.config.clone(), setup, program, outputs, trial: None }
    }

    /// Returns once the merger has been told to stop: how, and the configuration that was last in force.
    pub(crate) fn run(mut self, signals: &Receiver<i32>) -> (StopMode, Config) {
        self.log_warnings();
        // An upgrade has lengthened the watchdog's timeout.
        let watchdog = sd_notify::watchdog_enabled().and_then(|timeout| u32::try_from(timeout.as_micros()).ok());
        let ready = [NotifyState::Ready, NotifyState::Status("")];
        notify(&Vec::from_iter(ready.into_iter().chain(watchdog.map(NotifyState::WatchdogUsec))));
        let mut losses = LossReport::new(self.program.settings());
        let mut last_loss_report: Option<Instant> = None;
        let mut heartbeats = Vec::new();
        let mut last_expiry = ClockReading::now();
        let mode = loop {
            match signals.recv_timeout(if self.trial.is_some() { TRIAL_TICK } else { TICK }) {
                Ok(SIGHUP) => _ = self.reload(),
                Ok(SIGUSR2) => self.begin_upgrade(),
                Ok(_) if self.current.on_stop == OnStop::Keep && self.current.state_dir.is_some() => {
                    self.reload_edited_rules();
                    self.compact_checkpoint();
                    break StopMode::Keep;
                }
                Ok(_) => break StopMode::Export,
                Err(_) if self.is_ready_to_upgrade() => break StopMode::Upgrade,
                Err(_) if last_expiry.monotonic.elapsed() < TICK => continue,
                Err(_) => {}
            }
            last_expiry = self.expire_sessions(last_expiry);
            if last_loss_report.is_none_or(|at| at.elapsed() >= LOSS_REPORT_PERIOD) {
                self.report_losses(&mut losses);
                last_loss_report = Some(Instant::now());
            }
            self.feed_watchdog(&mut heartbeats);
        };
        match mode {
            StopMode::Export => tracing::info!("stopping: exporting what is open"),
            StopMode::Keep => tracing::info!("stopping: saving what is open"),
            StopMode::Upgrade => tracing::info!("upgrading to {}", self.setup.own_path.display()),
        }
        if mode == StopMode::Upgrade {
            notify_reloading();
            if watchdog.is_some() {
                notify(&[NotifyState::WatchdogUsec(UPGRADE_WATCHDOG_MICROS), NotifyState::Watchdog]);
            }
        } else {
            notify(&[NotifyState::Stopping]);
        }
        self.setup.mediator.is_stopping.store(true, Relaxed);
        self.setup.inputs.quiesce();
        self.report_losses(&mut losses);
        _ = self.setup.requests.send(MergerRequest::Stop(mode));
        (mode, self.current)
    }

    fn log_warnings(&self) {
        for warning in self.current.warnings().into_iter().chain(flowfold_io::certificate_warnings(&self.current)) {
            tracing::warn!("{warning}");
        }
        for stranded in self.current.state_dir.iter().flat_map(|folder| find_stranded(folder, &self.current)) {
            let what = if matches!(stranded, StrandedRows::Spool(_)) { "spool" } else { "file" };
            tracing::warn!("no output gets the rows in the {what} {}; see `flowfold state`", stranded.path().display());
        }
    }

    fn begin_upgrade(&mut self) {
        let trial = UpgradeTrial::start(self.setup.own_path, self.setup.path, self.setup.config);
        self.trial = trial.inspect_err(|error| self.note_failed_upgrade(error)).ok();
    }

    /// Returns true once the new program has agreed, and the inputs' descriptors are ready for it.
    fn is_ready_to_upgrade(&mut self) -> bool {
        let Some(answer) = self.trial.as_mut().and_then(UpgradeTrial::answer) else { return false };
        self.trial = None;
        let ready = answer.and_then(|()| {
            anyhow::ensure!(
                self.reload_edited_rules(),
                "a rule has changed, and the reload for its open rows has failed"
            );
            self.compact_checkpoint();
            self.setup.inputs.hand_over(self.setup.handover)
        });
        if let Err(error) = &ready {
            self.setup.handover.close_rest();
            self.note_failed_upgrade(error);
        }
        ready.is_ok()
    }

    fn note_failed_upgrade(&self, error: &anyhow::Error) {
        tracing::error!("upgrade failed, and the running program goes on: {error:#}");
        let reloads = &mut self.setup.mediator.shared.published.lock().reloads;
        reloads.failed += 1;
        reloads.last_error = Some(format!("upgrade: {error:#}"));
        // The package's postinst reads this. The count tells one refusal from the last.
        notify(&[NotifyState::Status(&format!("upgrade refused ({}): {error:#}", reloads.failed))]);
    }

    /// Notifies systemd's watchdog only if every thread has made progress since the last notification.
    fn feed_watchdog(&self, last_heartbeats: &mut Vec<u64>) {
        let of_shards = self.setup.mediator.shards.iter().map(|shard| &shard.stats.heartbeat);
        let of_threads = of_shards.chain([&self.setup.mediator.shared.merger_heartbeat]);
        let heartbeats: Vec<_> = of_threads.map(|heartbeat| heartbeat.load(Relaxed)).collect();
        if heartbeats.iter().zip(&*last_heartbeats).all(|(now, before)| now != before) {
            notify(&[NotifyState::Watchdog]);
            *last_heartbeats = heartbeats;
        }
    }

    /// Returns the time, to be passed as `last` to the next call. A step of the wall clock must not expire sessions.
    fn expire_sessions(&self, last: ClockReading) -> ClockReading {
        const MIN_STEP_MILLIS: u64 = 10_000;
        let shared = &self.setup.mediator.shared;
        let expected = last.wall + last.monotonic.elapsed().as_millis() as u64;
        let now = ClockReading::now();
        if now.wall.abs_diff(expected) > MIN_STEP_MILLIS {
            tracing::warn!("the wall clock has stepped by {} s", (now.wall as i64 - expected as i64) / 1000);
            shared.sessions.renew(now.wall);
        }
        shared.sessions.expire(now.wall, &shared.counters);
        now
    }

    fn report_losses(&self, losses: &mut LossReport) {
        let snapshot = self.setup.mediator.snapshot();
        let totals = LossTotals {
            flow_records: snapshot.rules.iter().map(|rule| rule.dropped_late_flows).sum(),
            messages: snapshot.lost.values().sum(),
            data_sets: snapshot.lost_sets.values().sum(),
            rows: dropped_rows(&snapshot),
        };
        if let Some(records) = losses.update(totals, wall_clock()) {
            let records = Arc::new(records);
            for output in self.outputs.all() {
                output.send_metadata(records.clone());
            }
        }
    }

    /// Has a long checkpoint rewritten while the shards still receive, so that the next start is quick.
    fn compact_checkpoint(&self) {
        let ((done, compacted), deadline) = (bounded(0), Instant::now() + COMPACTION_TIMEOUT);
        _ = self.setup.requests.send(MergerRequest::Compact { done, deadline });
        _ = compacted.recv_deadline(deadline);
    }

    /// The next start would find no rule for the open rows of one that has been edited, so a reload exports them first.
    /// Returns false if that reload has failed.
    fn reload_edited_rules(&mut self) -> bool {
        let Ok(next) = Config::load(self.setup.path) else { return true };
        let next = Program::new(&next.engine, Some(&self.program));
        self.program.rules().all(|rule| next.rule(rule.id()).is_some()) || self.reload()
    }

    /// Returns false if the running configuration stays.
    fn reload(&mut self) -> bool {
        notify_reloading();
        let error = self.try_reload().err().map(|error| format!("{error:#}"));
        match &error {
            Some(error) => tracing::error!("reload failed, and the running configuration stays: {error}"),
            None => tracing::info!("reloaded {}", self.setup.path.display()),
        }
        let reloads = &mut self.setup.mediator.shared.published.lock().reloads;
        match error {
            None => reloads.done += 1,
            Some(_) => reloads.failed += 1,
        }
        reloads.last_error = error;
        notify(&[NotifyState::Ready]);
        reloads.last_error.is_none()
    }

    fn try_reload(&mut self) -> anyhow::Result<()> {
        let old = self.setup.config;
        let mut new = Config::load(self.setup.path)?;
        new.check_runnable()?;
        let need_restart = [
            ("inputs", new.inputs != old.inputs),
            ("workers", new.workers != old.workers),
            ("limits", new.engine.limits != old.engine.limits),
            ("state_dir", new.state_dir != old.state_dir),
            ("checkpoint", new.checkpoint != old.checkpoint),
            ("status", new.status != old.status),
        ];
        for (name, _) in need_restart.iter().filter(|(_, changed)| *changed) {
            tracing::warn!("the change to `{name}` needs a restart, and is not applied");
        }
        new.engine.limits = old.engine.limits;
        new.state_dir = old.state_dir.clone();

        self.setup.inputs.reload_certificates()?;
        let shared = &self.setup.mediator.shared;
        let running_routes = shared.routes.lock().clone();
        let routes = running_routes.for_maps(&mut new.engine.route_maps)?;
        routes.listen()?;
        let program = Program::new(&new.engine, Some(&self.program));
        let running_tees = shared.tees.lock().clone();
        let tees = Arc::new(running_tees.for_config(&new, &old.inputs)?);
        let outputs = self.outputs.for_config(&new, &program, &self.setup.starter)?;
        self.setup.inputs.set_exporters(&new.engine.exporters)?;
        *shared.tees.lock() = tees.clone();
        routes.apply_settings();
        *shared.routes.lock() = routes;
        let (done, switched) = bounded(0);
        _ = self.setup.requests.send(MergerRequest::Reload {
            program: program.clone(),
            outputs: outputs.clone(),
            done,
        });
        _ = switched.recv();
        let removed = self.outputs.without(&outputs);
        removed.stop(StopOrder { deadline: Instant::now() + REMOVED_OUTPUT_TIMEOUT, keeps_saved_rows: false });
        shared.counters.add(Count::DroppedByRemovedOutputs, removed.dropped() as usize);
        shared.counters.add(Count::DroppedByRemovedTees, running_tees.drain_without(&tees) as usize);
        self.current = new;
        self.log_warnings();
        self.program = program;
        self.outputs = outputs;
        Ok(())
    }
}
