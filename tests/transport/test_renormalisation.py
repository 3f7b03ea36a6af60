"""A real collector that applies sampling rates finds none in rows that are scaled already."""

import signal

import pytest

from support import Exporter, Pmacct, free_port, need_program, run, wait_until

SOURCE, OCTETS = "sourceIPv4Address", "octetDeltaCount"
RATES = [
    {"samplingInterval": 100, "samplingAlgorithm": 2},
    {"samplerId": 1, "samplerMode": 2, "samplerRandomInterval": 100},
    {"selectorId": 1, "selectorAlgorithm": 1, "samplingPacketInterval": 1, "samplingPacketSpace": 99},
]


def export(mediator, port, rate, use):
    """Sends the collector one row, of 1,000 octets sampled at 1 in 100."""

    def socket_state():
        return run(need_program("ss"), "-Huln", f"sport = :{port}").stdout.split()

    rule = {"keys": [SOURCE], "values": [OCTETS, "packetDeltaCount"]}
    rule[use] = rate if use == "match" else [*rule[use], *rate]
    wait_until(socket_state, "the collector")
    running = mediator({"rules": [rule], "outputs": [{"ipfix": {"to": f"udp://127.0.0.1:{port}"}}]})
    running.send(Exporter().message({SOURCE: "192.0.2.1", OCTETS: 1000, "packetDeltaCount": 1} | rate))
    running.wait_for(flow_records=1)
    running.stop()
    wait_until(lambda: socket_state()[1] == "0", "the collector to read everything")


@pytest.mark.parametrize(
    ("use", "rate"), [("keys", RATES[0]), ("values", RATES[0]), *(("match", rate) for rate in RATES)], ids=str
)
def test_nfacctd_does_not_scale_again(tmp_path, mediator, rate, use):
    port = free_port()

    def collected():
        return [int(row["BYTES"]) for row in nfacctd.rows()]

    with Pmacct(tmp_path, port, "src_host", renormalize="true", time_new="true") as nfacctd:
        export(mediator, port, rate, use)
        assert wait_until(collected, lambda: f"nfacctd's row:\n{nfacctd.log}") == [100_000]
        nfacctd.stop(signal.SIGINT, None)
