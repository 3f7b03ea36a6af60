//! The upgrade in place: the process becomes the program that is now at its path.
//!
//! The new program is first asked, as a child, whether it can take over. The old one then leaves the datagrams to the
//! kernel's sockets, stops as with `on_stop: keep`, and passes all sockets and the XDP links on in a [`Handover`].

use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use flowfold_config::{Config, Input};
use flowfold_engine::{Pool, Program};

use crate::handover::{HANDOVER_VARIABLE, HANDOVER_VERSION, Handover};
use crate::placement::check_cpus;
use crate::shared::SharedState;
use crate::state::Restored;

/// What the new program prints if it can take over.
const CONSENT: &str = "flowfold can take over\n";
/// Large maps take a while to load.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(120);
/// The name of the handed-over file that stands in for a checkpoint.
const STATE: &str = "state";

/// The path that this program was started by. A symbolic link stays one, as an upgrade may point it elsewhere.
pub(crate) fn own_path() -> std::io::Result<PathBuf> {
    let running = std::env::current_exe()?;
    let given = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let folders = std::env::var_os("PATH").filter(|_| given.components().count() == 1).unwrap_or_default();
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let mut candidates = std::env::split_paths(&folders).map(|folder| folder.join(&given));
    std::path::absolute(candidates.find(|path| identity(path) == identity(&running)).unwrap_or(running))
}

/// The settings that an upgrade cannot change, in words that are the same in every release.
fn fixed_settings(config: &Config) -> String {
    let input = |input: &Input| match input {
        Input::Udp(udp) => format!("udp {}", udp.listen),
        Input::Tcp(tcp) => format!("tcp {}", tcp.listen),
        Input::Xdp(xdp) => format!("xdp {} {:?}", xdp.interface, xdp.ports),
        Input::Kafka(_) => "kafka".to_owned(),
    };
    let state_dir = config.state_dir.iter().map(|folder| format!("state_dir {}", folder.display()));
    let status = config.status.map(|listen| format!("status {listen}"));
    Vec::from_iter(config.inputs.iter().map(input).chain(state_dir).chain(status)).join(", ")
}

/// The new program's side of the trial. `version` is that of the old one's handover, and `running` its fixed settings.
pub fn check_upgrade(path: &Path, version: u32, running: &str) -> anyhow::Result<()> {
    ensure!(version <= HANDOVER_VERSION, "this release is too old to take over from the running one; restart instead");
    let config = Config::load(path)?;
    config.check_runnable()?;
    check_cpus(&config, path)?;
    let wanted = fixed_settings(&config);
    ensure!(wanted == running, "it takes a restart to go from {running} to {wanted}");
    if let Some(problem) =
        flowfold_io::preflight(&config).into_iter().chain(flowfold_io::foreign_source_problems(&config)).next()
    {
        bail!(problem);
    }
    for output in &config.outputs {
        flowfold_io::check_writable(output).with_context(|| format!("output {}", output.name()))?;
    }
    if config.inputs.iter().any(|input| matches!(input, Input::Xdp(_))) {
        flowfold_xdp::preflight_check()?;
    }
    Ok(std::io::stdout().write_all(CONSENT.as_bytes())?)
}

/// The new program, while it is being asked.
pub(crate) struct UpgradeTrial {
    child: Child,
    /// Its standard output and its standard error.
    output: std::fs::File,
    deadline: Instant,
}

impl UpgradeTrial {
    pub(crate) fn start(program: &Path, path: &Path, running: &Config) -> anyhow::Result<Self> {
        let output = flowfold_sys::memory_file()?;
        let mut command = Command::new(program);
        command.args(["--quiet", "check-upgrade", "--config"]).arg(path);
        command.args([&HANDOVER_VERSION.to_string(), &fixed_settings(running)]);
        command.env_remove(HANDOVER_VARIABLE).env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
        let child = command.stdout(output.try_clone()?).stderr(output.try_clone()?).spawn();
        let child = child.with_context(|| format!("cannot run {}", program.display()))?;
        Ok(Self { child, output, deadline: Instant::now() + TRIAL_TIMEOUT })
    }

    /// Returns the answer once there is one.
    pub(crate) fn answer(&mut self) -> Option<anyhow::Result<()>> {
        const LONGEST_ANSWER: u64 = 4096;
        let Some(status) = self.child.try_wait().ok().flatten() else {
            return (Instant::now() > self.deadline).then(|| Err(anyhow!("the new program has not answered in time")));
        };
        let mut said = Vec::new();
        _ = self.output.rewind().and_then(|()| (&self.output).take(LONGEST_ANSWER).read_to_end(&mut said));
        let said = String::from_utf8_lossy(&said);
        let why = said.trim().trim_start_matches("flowfold: ").replace(char::is_control, " ");
        Some(match (status.success() && said.ends_with(CONSENT), &*why) {
            (true, _) => Ok(()),
            (false, "") => Err(anyhow!("the new program has not agreed to take over ({status})")),
            (false, why) => Err(anyhow!("the new program says: {why}")),
        })
    }
}

impl Drop for UpgradeTrial {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Runs `program` in this process, with the same arguments. If that fails, it starts this program anew. Returns only if
/// that fails too.
pub(crate) fn replace_program(program: &Path, handover: &Handover, state: Option<Vec<u8>>) -> anyhow::Result<()> {
    if let Some(state) = state {
        handover.add_bytes(STATE.to_owned(), &state)?;
    }
    for binary in [program, Path::new("/proc/self/exe")] {
        let mut command = Command::new(binary);
        handover.pass_to(command.arg0(program).args(std::env::args_os().skip(1)), program.to_owned())?;
        let error = command.exec();
        tracing::error!("cannot run {}: {error}", binary.display());
    }
    bail!("the upgrade has failed")
}

/// Reads the sessions and open intervals that the previous program could not leave in `state_dir`.
pub(crate) fn take_state(
    handover: &Handover,
    shared: &SharedState,
    program: &Program,
    pool: &Arc<Pool>,
) -> Option<Restored> {
    let file = handover.take(STATE)?.descriptor;
    let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let restored = Restored::handed_over(&path, shared, program, pool);
    restored.inspect_err(|why| tracing::error!("lost the state from before the upgrade: {why}")).ok()
}
