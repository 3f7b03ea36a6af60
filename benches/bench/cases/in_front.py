"""sFlow and the tee, beside pmacct's."""

from dataclasses import replace

from bench.cases.cost import GENTLE_RATE
from bench.lab import PORT, Lab, Traffic, rule
from bench.processes import daemon, pinned
from bench.receivers import (
    HOSTS_SHAPE,
    MATRIX_SHAPE,
    SOCKET_BUFFER,
    Outcome,
    Receiver,
    feed,
    feed_on,
    fresh,
    mediator,
    nfacctd,
    nfacctd_with,
    nfdump_octets,
)
from bench.report import Table
from support import flowfold, network, parse_rows, total, wait_until

# Samples a second that sfacctd holds.
SFLOW_RATE = 250_000
FRAME_OCTETS = "layer2OctetDeltaCount"
COLLECTOR = f"192.0.2.1:{PORT}"


def sflow(lab: Lab) -> Table:
    """CPU time an sFlow sample, beside sfacctd"""
    traffic = lab.traffic("--sflow", records=lab.records * 2 // 5)
    # sfacctd counts a frame's length, and not its packet's.
    frames = parse_rows(flowfold("aggregate", "--interval", "none", "--value", FRAME_OCTETS, traffic.path).stdout)
    as_frames = replace(traffic, octets=total(frames, FRAME_OCTETS))
    table = Table(
        "sFlow",
        f"{traffic.records:,} flow samples at {SFLOW_RATE:,} a second over veth, AF_XDP in copy mode. Each has a raw "
        "header and a gateway record. Each receiver has one core, and its export is counted. "
        f"The two take turns, and each has its best of {lab.repeats}.",
        ["keys", "flowfold, CPU ns a sample", "sfacctd", "times flowfold's", "flowfold lost, %", "sfacctd lost, %"],
    )
    for shape in (MATRIX_SHAPE, HOSTS_SHAPE):
        rounds = [
            (
                feed(lab, mediator(lab, {"rules": [rule(shape.keys)]}), traffic, SFLOW_RATE),
                feed(lab, nfacctd(lab, shape, "sfacctd"), as_frames, SFLOW_RATE),
            )
            for _ in range(lab.repeats)
        ]
        ours, theirs = (min(each, key=lambda outcome: outcome.cpu_seconds) for each in zip(*rounds, strict=True))
        table.add(shape.name, *compared(ours, theirs, traffic.records))
    return table


def tee(lab: Lab) -> Table:
    """CPU time a datagram of the tee, beside pmacct's"""
    traffic = lab.traffic()
    table = Table(
        "The tee",
        f"{traffic.records:,} records at {GENTLE_RATE:,} a second over veth, copied to one nfcapd on the sender's "
        "core, whose totals give the loss. Each tee has one core, which also pays for the veth's far side.",
        ["source", "flowfold, CPU ns a datagram", "nfacctd", "times flowfold's", "flowfold lost, %", "nfacctd lost, %"],
    )
    for source, keeps in (("the tee's", False), ("the router's", True)):
        output = {"tee": {"to": [f"udp://{COLLECTOR}"], "keep_source": keeps}}
        ours = copy(lab, mediator(lab, {"outputs": [output]}), traffic)
        theirs = copy(lab, pmacct_tee(lab, keeps), traffic)
        table.add(source, *compared(ours, theirs, ours.stats["datagrams"]))
    return table


def pmacct_tee(lab: Lab, keeps_source: bool) -> Receiver:
    (receivers := lab.folder / "tee.lst").write_text(f"id=1 ip={COLLECTOR}\n")
    plugin = {"plugins": "tee", "tee_receivers": receivers, "tee_transparent": str(keeps_source).lower()}
    return nfacctd_with(lab, lambda _: plugin)


def copy(lab: Lab, replicator: Receiver, traffic: Traffic) -> Outcome:
    store = fresh(lab, "nfcapd")
    command = [*pinned(lab.sender_cpu), "nfcapd", "-4", "-p", PORT, "-B", SOCKET_BUFFER, "-t", 3600, "-w", store]
    with network() as net, daemon([*net.sender.prefix, *command], lab.folder / "nfcapd.log") as collector:
        # The collector's host is also the router.
        net.sender.run("sysctl", "-w", f"net.ipv4.conf.{net.sender.interface}.accept_local=1")
        wait_until(lambda: net.sender.run("ss", "-Hlun").stdout, collector.log.read_text)

        def collected() -> int:
            collector.wait_until_idle()
            collector.stop()
            return nfdump_octets("-R", store)

        return feed_on(net, lab, replace(replicator, octets_written=collected), traffic, GENTLE_RATE)


def compared(ours: Outcome, theirs: Outcome, count: int) -> list[float]:
    costs = [each.cpu_seconds / count * 1e9 for each in (ours, theirs)]
    return [*costs, costs[1] / costs[0], ours.lost_share * 100, theirs.lost_share * 100]
