//! `flowfold run`: starts the shards, the merger, the inputs and the outputs, and waits for them to stop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::thread::{Builder, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::Context;
use crossbeam::channel::{bounded, unbounded};
use flowfold_config::{Config, Input};
use flowfold_engine::Program;
use flowfold_io::{LocalDisk, OutputContext, OutputState, Tees};
use flowfold_status::StatusServer;
use flowfold_sys::{SystemClock, Topology};
use flowfold_xdp::Links;

use crate::handover::Handover;
use crate::inputs::{self, Inputs, QueueAssignment};
use crate::merger::{Merger, MergerSetup, StopMode};
use crate::outputs::{OutputStarter, Outputs};
use crate::placement::{self, SHARD_THREAD, ShardPlacement, Sizing};
use crate::pools::make_pools;
use crate::shard::{ShardChannels, ShardHandle, ShardSetup, ShardThread};
use crate::shared::SharedState;
use crate::signals::CaughtSignals;
use crate::snapshot::Mediator;
use crate::state::{Checkpointer, LearnedFiles, Restored, StateFolder};
use crate::stations::RouteSources;
use crate::stats::CpuPlace;
use crate::supervisor::{Supervisor, SupervisorSetup};
use crate::upgrade;

/// The queue holds about half a second of passthrough batches at full rate, for while the merger is busy.
const EVENT_QUEUE_CAPACITY: usize = 8192;
/// How long Kafka inputs get for their last commit.
const LAST_COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// The name of the status server's socket in a handover.
const STATUS_SOCKET: &str = "status";

/// Runs the mediator of this configuration file until a signal stops it.
pub fn run(path: &Path) -> anyhow::Result<()> {
    let previous = Handover::inherited()?;
    let is_upgrade = previous.is_some();
    let (inherited, own_path) = match previous {
        Some((inherited, own_path)) => (Arc::new(inherited), own_path),
        None => (Arc::default(), upgrade::own_path().context("cannot find this program's own file")?),
    };
    let signals = CaughtSignals::start()?;
    let mut config = Config::load(path)?;
    config.check_runnable()?;
    let routes = RouteSources::default().for_maps(&mut config.engine.route_maps)?;
    let program = Program::new(&config.engine, None);
    let folder = config.state_dir.as_deref().map(|path| StateFolder::lock(path, Arc::new(LocalDisk))).transpose()?;

    let topology = Topology::detect();
    let allowed = flowfold_sys::allowed_cpus();
    placement::check_cpus(&config, path)?;
    let sizing = size_for_host(&config, &topology, &allowed)?;
    let spare_cpus =
        placement::isolate_shard_cpus(&allowed, &Vec::from_iter(sizing.placements.iter().map(|shard| shard.cpu)));
    let (shards, channels) = make_shards(&config, &topology, &sizing.placements)?;
    anyhow::ensure!(!shards.is_empty(), "there is no CPU to run on");
    let budget = placement::table_budget(&config.workers, sizing.ring_octets, shards.len());
    let (shard_pools, pools) = make_pools(&config, &program, &budget, &shards, &sizing.placements);
    let shared = SharedState::new(config.engine.limits, budget, Arc::new(SystemClock));
    let handed_over = upgrade::take_state(&inherited, &shared, &program, &shard_pools[0]);
    let (restored, checkpointer): (Restored, Option<Checkpointer>) = match &folder {
        Some(folder) => {
            let (restored, checkpointer, writer) =
                folder.restore(&shared, (&config, &program), &shard_pools[0], handed_over);
            Builder::new().name("checkpoint".to_owned()).spawn(|| writer.run()).context("cannot start a thread")?;
            (restored, Some(checkpointer))
        }
        None => (handed_over.unwrap_or_default(), None),
    };

    *shared.routes.lock() = routes.clone();
    let learned = LearnedFiles::restore(&shared, &program, config.state_dir.as_deref(), &inherited);
    match routes.listen() {
        // Ending now would lose the flows that the upgrade has kept.
        Err(error) if is_upgrade => tracing::error!("{error:#}; a reload tries again"),
        outcome => outcome?,
    }
    drop(routes);

    let mediator = Arc::new(Mediator {
        started: Instant::now(),
        shared: shared.clone(),
        shards: shards.clone(),
        inputs: OnceLock::new(),
        is_stopping: AtomicBool::new(false),
    });
    let server = config.status.map(|listen| serve_status(listen, mediator.clone(), &inherited)).transpose()?;
    let placed = sizing.placements.iter().copied().zip(shard_pools.iter().cloned());
    let assignment =
        QueueAssignment::new(shards.clone(), placed, topology, allowed.clone(), config.workers.cpus.is_some());
    let inputs = Inputs::open(&config, &shards, assignment, &inherited)?;
    inherited.close_rest();
    let state = folder.as_ref().zip(config.state_dir.clone());
    let state = state.map(|(folder, state_dir)| OutputState { state_dir, log: folder.journal.clone() });
    let starter = OutputStarter {
        context: OutputContext { clock: shared.clock.clone(), disk: Arc::new(LocalDisk), state },
        spawn: Arc::new(|worker| Builder::new().name("output".to_owned()).spawn(|| worker.run()).map(drop)),
    };
    let outputs = Outputs::default().for_config(&config, &program, &starter)?;
    *shared.tees.lock() = Arc::new(Tees::default().for_config(&config, &config.inputs)?);
    let inputs = mediator.inputs.get_or_init(|| inputs);

    let (event_sender, events) = bounded(EVENT_QUEUE_CAPACITY);
    let (request_sender, requests) = unbounded();
    let handover = Handover::default();
    let (mode, outcome, last_config) = std::thread::scope(|scope| {
        for (id, (channels, pool)) in channels.into_iter().zip(shard_pools).enumerate() {
            let setup = ShardSetup {
                shared: shared.clone(),
                shards: shards.clone(),
                program: program.clone(),
                settings: config.workers.clone(),
                events: event_sender.clone(),
            };
            spawn(scope, format!("{SHARD_THREAD}{id}"), move || {
                // The thread is pinned before it allocates anything, so that its memory comes from its CPU's node.
                _ = flowfold_sys::pin_to_cpu(setup.shards[id].stats.place().cpu);
                ShardThread::new(setup, id, channels, pool).run();
            });
        }
        for reserve in &pools {
            spawn(scope, "prefault".to_owned(), || reserve.pool.keep_filled(reserve.octets));
        }
        let (keeps_saving, stop_saving) = bounded::<()>(0);
        let learned = spawn(scope, "state".to_owned(), move || learned.run(&stop_saving));
        // Merging is bound by memory and not by arithmetic, so a few threads are enough.
        let merge_threads = config.workers.merge_threads.unwrap_or(spare_cpus.clamp(1, 8));
        let setup = MergerSetup {
            shared,
            program: program.clone(),
            events,
            outputs: outputs.clone(),
            pools: pools.iter().map(|reserve| reserve.pool.clone()).collect(),
            merge_threads,
            checkpointer,
            restored,
        };
        let merger = Merger::new(setup, Box::new(shards.clone()));
        let merger = spawn(scope, "merger".to_owned(), move || merger.run(&requests));

        let status =
            server.as_ref().map_or(String::new(), |server| format!("; status on http://{}/", server.address()));
        tracing::info!("running; rules: {}, shards: {}{status}", config.engine.rules.len(), shards.len());
        let setup = SupervisorSetup {
            path,
            own_path: &own_path,
            config: &config,
            mediator: &mediator,
            inputs,
            starter,
            handover: &handover,
            requests: request_sender,
        };
        let (mode, last_config) = Supervisor::new(setup, program, outputs).run(&signals.received);
        drop(keeps_saving);
        let outcome = merger.join().expect("a panic ends the process");
        learned.join().expect("a panic ends the process").finish((mode == StopMode::Upgrade).then_some(&handover));
        (mode, outcome, last_config)
    });
    inputs.stop(Instant::now() + LAST_COMMIT_TIMEOUT);
    let tees = mediator.shared.tees.lock().clone();
    tees.drain_without(&Tees::default());
    mediator.log_totals(&last_config);
    if mode != StopMode::Upgrade {
        return outcome.loss.map_or(Ok(()), |loss| Err(anyhow::anyhow!("the stop has lost rows: {loss}")));
    }
    outcome.loss.inspect(|loss| tracing::error!("the upgrade has lost rows: {loss}"));
    // The next program places its threads among all CPUs that this one was given.
    flowfold_sys::keep_process_to_cpus(&allowed, SHARD_THREAD);
    if let Some(Ok(listener)) = server.map(StatusServer::into_listener) {
        handover.add(STATUS_SOCKET.to_owned(), listener.into(), 0);
    }
    signals.leave_to_next_program()?;
    upgrade::replace_program(&own_path, &handover, outcome.state)
}

fn serve_status(listen: SocketAddr, mediator: Arc<Mediator>, inherited: &Handover) -> anyhow::Result<StatusServer> {
    inputs::warn_if_absent(listen);
    let snapshot = Arc::new(move || mediator.snapshot());
    let server = match inherited.take(STATUS_SOCKET) {
        Some(handed) => StatusServer::serve(handed.descriptor.into(), snapshot),
        None => StatusServer::start(listen, snapshot),
    };
    server.with_context(|| format!("cannot serve the status on {listen}"))
}

/// Ends the process if the thread cannot be started, because the other threads would wait for it for ever.
fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: String,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    Builder::new().name(name.clone()).spawn_scoped(scope, work).unwrap_or_else(|error| {
        let limits: String = flowfold_sys::AddressSpaceLimit::all()
            .map(|limit| format!("; {limit} of memory, so raise that limit"))
            .collect();
        tracing::error!("cannot start the thread {name}: {error}{limits}");
        std::process::exit(1)
    })
}

fn size_for_host(config: &Config, topology: &Topology, allowed: &[usize]) -> anyhow::Result<Sizing> {
    let inputs = placement::xdp_settings(config);
    let links = if inputs.is_empty() { Links::default() } else { Links::read()? };
    let targets = flowfold_xdp::targets(&links, &inputs, |_| true);
    let sizing = Sizing::new(&config.workers, &inputs, &targets, topology, allowed);
    if let Some(advice) = sizing.memory_advice(&config.workers) {
        tracing::warn!("{advice}");
    }
    Ok(sizing)
}

/// Makes a shard for each placement if any input comes from the network, and then a second set if any is Kafka.
fn make_shards(
    config: &Config,
    topology: &Topology,
    placements: &[ShardPlacement],
) -> std::io::Result<(Arc<[ShardHandle]>, Vec<ShardChannels>)> {
    let mut shards = Vec::new();
    for is_replayable in [false, true] {
        if config.inputs.iter().any(|input| matches!(input, Input::Kafka(_)) == is_replayable) {
            for &ShardPlacement { cpu, .. } in placements {
                shards.push(ShardHandle::new(CpuPlace { cpu, node: topology.node_of_cpu(cpu) }, is_replayable)?);
            }
        }
    }
    let (handles, channels): (Vec<_>, _) = shards.into_iter().unzip();
    Ok((handles.into(), channels))
}
