//! `flowfold doctor`: judge the host, and say how to mend it.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use flowfold_config::{Config, Input, XdpInput};
use flowfold_doctor::{Finding, Nic, Plan, Verdict, examine};
use flowfold_xdp::Interface;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces that flows arrive on [default: the configuration's, or else every one that is up]
    #[arg(value_name = "INTERFACE")]
    interfaces: Vec<String>,
    /// Judge the host for this configuration's inputs and CPUs
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(crate) fn execute(args: Args) -> anyhow::Result<()> {
    let groups = examine(Path::new("/"), &plan(args)?);
    let mut out = io::stdout().lock();
    for (subject, findings) in &groups {
        writeln!(out, "{}", subject.escape_debug())?;
        findings.iter().try_for_each(|finding| show(finding, &mut out))?;
    }
    let count = |verdict| groups.iter().flat_map(|group| &group.1).filter(|found| found.verdict == verdict).count();
    let (failures, warnings) = (count(Verdict::Fail), count(Verdict::Warn));
    anyhow::ensure!(failures == 0, "{failures} to mend before it can run, {warnings} worth mending");
    Ok(writeln!(out, "Fit to run; {warnings} worth mending.")?)
}

fn plan(args: Args) -> anyhow::Result<Plan> {
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let configured = config.iter().flat_map(|config| &config.inputs);
    let mut inputs: Vec<XdpInput> =
        configured.filter_map(|input| if let Input::Xdp(xdp) = input { Some(xdp.clone()) } else { None }).collect();
    let names = if args.interfaces.is_empty() && config.is_none() { candidates() } else { args.interfaces };
    for name in names {
        if inputs.iter().all(|input| input.interface != name) {
            inputs.push(serde_json::from_value(serde_json::json!({ "interface": name }))?);
        }
    }
    let fixed = config.as_ref().and_then(|config| config.workers.cpus.clone());
    Ok(Plan {
        nics: inputs.iter().map(nic).collect::<Result<_, _>>()?,
        uses_xdp: config.is_none() || !inputs.is_empty(),
        cpus_are_fixed: fixed.is_some(),
        cpus: fixed.unwrap_or_else(flowfold_numa::allowed_cpus),
    })
}

fn candidates() -> Vec<String> {
    let is_candidate = |nic: Interface| nic.is_running() && !matches!(nic.driver().as_deref(), None | Some("bonding"));
    Interface::names().into_iter().filter(|name| Interface::named(name).is_ok_and(is_candidate)).collect()
}

fn nic(input: &XdpInput) -> Result<Nic, flowfold_xdp::Error> {
    let interface = Interface::named(&input.interface)?;
    let queues = interface.receive_queues();
    if let Some(&queue) = input.queues.iter().flatten().find(|&&queue| queue >= queues) {
        return Err(flowfold_xdp::Error::NoQueue { interface: input.interface.clone(), queue, count: queues });
    }
    Ok(Nic {
        name: input.interface.clone(),
        driver: interface.driver(),
        queues,
        hashes_udp_ports: interface.hashes_udp_ports(),
        served_queues: input.queues.as_ref().map_or(queues, |served| served.len() as u32),
        frames: input.frames,
        frame_size: input.frame_size,
    })
}

fn show(finding: &Finding, out: &mut impl Write) -> io::Result<()> {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warn => "warn",
        Verdict::Fail => "FAIL",
    };
    writeln!(out, "  {verdict:<4}  {:<13}  {}", finding.topic, finding.text)?;
    finding.remedy.iter().try_for_each(|remedy| writeln!(out, "{:23}{remedy}", ""))
}
