"""sFlow from real agents, with other decoders as second opinions."""

import json
import random
import signal
from collections import Counter

import pytest

from live.flows import losses
from support import (
    Daemon,
    Pmacct,
    aggregate,
    binary,
    flowfold,
    need_program,
    pcap,
    run,
    sflow,
    shared,
    total,
    udp_frame,
    wait_until,
)

OCTETS, PACKETS, FRAME_OCTETS = "octetDeltaCount", "packetDeltaCount", "layer2OctetDeltaCount"
AGENT = "203.0.113.9"


def rule(*keys):
    return {"interval": "none", "flush": "24h", "keys": keys, "values": [OCTETS, PACKETS, FRAME_OCTETS]}


@pytest.mark.parametrize("mode", ["copy", "generic"])
def test_it_shares_a_port_and_a_ring_with_ipfix_and_replays(mediator, net, tmp_path, mode):
    xdp = {"xdp": {"interface": net.mediator.interface, "mode": mode}}
    running = mediator({"inputs": [xdp], "rules": [rule("ipVersion")]}, host=net.mediator)
    to, flags = f"udp://{net.mediator.address}:{running.port}", ["--records", 2000, "--ipv6", 0.5, "--sampling", 100]
    sent = [
        json.loads(net.sender.run(binary(), "generate", "-o", to, *flags, *more).stdout) for more in ([], ["--sflow"])
    ]
    sent += 2 * [
        json.loads(flowfold("generate", "-o", tmp_path / "in.pcap", "--sflow", "-n", 40, "--exporters", 1).stdout)
    ]
    stats = running.wait_for(flow_records=4000)
    assert sum(each["sequence_gaps"] for each in stats["exporters"]) == 0
    replayed = net.sender.run(binary(), "replay", tmp_path / "in.pcap", "--repeat", 2, "--to", to)
    stats = running.wait_for(flow_records=4080)
    assert (json.loads(replayed.stdout)["records"], losses(stats), stats["inputs"][0]["path"]) == (
        80,
        {},
        f"xdp-{mode}",
    )
    assert 'flowfold_exporter_agent_drops_total{exporter="100.64.0.1"} 0' in running.get("/metrics")[1]
    assert total(running.finish()) == total(sent, "octets")


def test_what_an_agent_sent_during_a_crash_shows_as_gaps(mediator, tmp_path):
    config = {"state_dir": tmp_path / "state", "rules": [rule()]}
    packet = sflow.sample(sflow.header(udp_frame(bytes(72))))
    first = mediator(config)
    first.send(sflow.datagram(packet, sequence=7))
    first.wait_for_checkpoint(flow_records=1)
    first.stop(signal.SIGKILL, code=-signal.SIGKILL)
    second = mediator(config)
    second.send(sflow.datagram(packet, sequence=10))
    [agent] = second.wait_for(lambda stats: stats["exporters"][0]["sequence_gaps"])["exporters"]
    assert (agent["address"], agent["sequence_gaps"], total(second.finish())) == (AGENT, 2, 200)


def test_pmacctd_as_the_agent(mediator, net, tmp_path, cleanup):
    draw, octets = random.Random(1), Counter()
    sources = [*(f"10.1.0.{number}" for number in range(1, 6)), "2001:db8:1::1"]
    frames = []
    for source in draw.choices(sources, k=300):
        destination = "2001:db8:2::1" if ":" in source else "10.2.0.1"
        frames.append(udp_frame(bytes(draw.randint(20, 1400)), (source, 2000), (destination, 53)))
        octets[source] += len(frames[-1]) - 14
    # The agent keeps its last few samples until a datagram is full.
    frames += [udp_frame(b"", ("10.9.9.9", 2000))] * 40
    (tmp_path / "packets.pcap").write_bytes(pcap(frames))
    running = mediator({"rules": [rule("exporterIPAddress", "sourceIPAddress")]}, host=net.mediator)
    settings = {"pcap_savefile": tmp_path / "packets.pcap", "pcap_savefile_wait": "true", "pcap_savefile_delay": 1}
    settings |= {
        "plugins": "sfprobe",
        "sampling_rate": 1,
        "sfprobe_agentip": AGENT,
        "sfprobe_receiver": "192.0.2.2:4739",
    }
    (tmp_path / "agent.conf").write_text("".join(f"{name}: {value}\n" for name, value in settings.items()))
    command = [*net.sender.prefix, need_program("pmacctd"), "-f", tmp_path / "agent.conf"]
    cleanup.enter_context(Daemon(command, tmp_path / "agent.log"))
    assert losses(running.wait_for(flow_records=300, timeout=60)) == {}
    rows = [row for row in running.finish() if row.get("sourceIPv4Address") != "10.9.9.9"]
    assert {row.get("sourceIPv4Address") or row["sourceIPv6Address"]: row[OCTETS] for row in rows} == octets
    assert {row["exporterIPv4Address"] for row in rows} == {AGENT}


def test_open_vswitch_as_the_agent(mediator, net, tmp_path, cleanup):
    (folder := tmp_path / "ovs").mkdir()
    places = {f"OVS_{name}DIR": str(folder) for name in ("RUN", "LOG", "DB", "SYSCONF")}

    def command(program, *arguments):
        return ["env", *(f"{name}={path}" for name, path in places.items()), need_program(program), *arguments]

    def start(program, *arguments):
        cleanup.enter_context(Daemon([*net.sender.prefix, *command(program, *arguments)], folder / f"{program}.out"))

    running = mediator({"rules": [rule("exporterIPAddress", "sourceIPAddress", "vlanId")]}, host=net.mediator)
    run(*command("ovsdb-tool", "create", folder / "conf.db", "/usr/share/openvswitch/vswitch.ovsschema"))
    start("ovsdb-server", folder / "conf.db", f"--remote=punix:{folder}/db.sock")
    run(*command("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init"))
    # The dummy datapath is the user-space one, with ports that are handed their frames.
    start("ovs-vswitchd", "--enable-dummy", "--disable-system", "--pidfile")
    steps = ["add-br br0", "set bridge br0 datapath_type=dummy", "add-port br0 p1", "set interface p1 type=dummy"]
    steps += [f"--id=@agent create sflow agent={AGENT} target=192.0.2.2\\:4739 sampling=1 polling=1 header=128"]
    steps += ["set bridge br0 sflow=@agent"]
    run(*command("ovs-vsctl", "--timeout=30", *" -- ".join(steps).split()))

    frames = [udp_frame(bytes(100 * size), (f"10.1.0.{size % 3}", 2000), vlans=[7]) for size in range(1, 13)]
    for frame in frames:
        run(*command("ovs-appctl", "netdev-dummy/receive", "p1", frame.hex()))
    stats = running.wait_for(lambda stats: stats["events"]["sflow_counter_samples"], flow_records=len(frames))
    assert (losses(stats), stats["events"]["sflow_bad_records"]) == ({}, 0)
    found = {
        (row["exporterIPv4Address"], row["sourceIPv4Address"], row["vlanId"]): row[OCTETS] for row in running.finish()
    }
    assert found == {(AGENT, f"10.1.0.{n % 3}", 7): sum(28 + 100 * size for size in range(n, 13, 3)) for n in (1, 2, 3)}


def test_sfacctd_has_the_same_totals(net, tmp_path, cleanup):
    traffic = tmp_path / "in.pcap"
    flowfold(
        "generate",
        "-o",
        traffic,
        "--sflow",
        "-n",
        2000,
        "--hosts",
        20,
        "--ipv6",
        0.3,
        "--sampling",
        64,
        "--exporters",
        3,
    )
    keys = {
        "PEER_SRC_IP": "exporterIPv4Address",
        "IN_IFACE": "ingressInterface",
        "DST_PORT": "destinationTransportPort",
    }
    keys |= {"SRC_AS": "bgpSourceAsNumber", "DST_AS": "bgpDestinationAsNumber"}
    settings = {"as": "sflow", "renormalize": "true"}
    peer = Pmacct(tmp_path, 6343, "peer_src_ip,in_iface,dst_port,src_as,dst_as", net.mediator, "sfacctd", **settings)
    cleanup.enter_context(peer)
    net.sender.run(binary(), "replay", traffic, "--rate", 1000, "--to", "udp://192.0.2.2:6343")

    def theirs():
        return peer.octets_by(keys)

    # sfacctd counts a frame's length, and not its packet's.
    rows, _ = aggregate(tmp_path, {"rules": [rule(*keys.values())]}, traffic)
    ours = {tuple(str(row[key]) for key in keys.values()): row[FRAME_OCTETS] for row in rows}
    wait_until(lambda: theirs().total() >= total(rows, FRAME_OCTETS), lambda: f"{theirs().total()} octets", 60)
    assert theirs() == ours


@pytest.mark.parametrize("name", ["cistern", "logstash", "sflow-parser", "telegraf"])
def test_tshark_reads_real_agents_alike(tmp_path, name):
    path = shared(f"corpus/sflow/{name}.pcap")
    options = ["-d", "udp.port==4739,sflow", "-T", "json", "--no-duplicate-keys", "-J", "sflow"]
    shown = json.loads(run(need_program("tshark"), "-r", path, *options).stdout)

    def children(node):
        values = node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
        return [found for value in values for found in ([value] if isinstance(value, dict) else children(value))]

    def first(node, key):
        return node.get(key) or next(filter(None, (first(child, key) for child in children(node))), None)

    packets, frames = Counter(), Counter()
    for datagram in (frame["_source"]["layers"]["sflow"] for frame in shown):
        for sample in children(datagram):
            if rate := int(sample.get("sflow.flow_sample.sampling_rate", 0)):
                agent = datagram["sflow_245.agent"]
                packets[agent] += rate
                frames[agent] += rate * int(first(sample, "sflow_245.header.frame_length") or 0)
    rows, stats = aggregate(tmp_path, {"rules": [rule("exporterIPAddress")]}, path)
    found = {row["exporterIPv4Address"]: (row[PACKETS], row[FRAME_OCTETS]) for row in rows}
    assert found == {agent: (packets[agent], frames[agent]) for agent in packets} != {}
    assert not any(stats["lost"].values())
