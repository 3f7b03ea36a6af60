"""Where `as_exporter` sends a remainder from, and what it adds to it."""

import pytest

from live.collectors import Listener, router_socket
from live.test_in_front import OCTETS, decoded, flow, rule
from support import Exporter, total, wait_until

ROUTER = "198.51.100.1"


@pytest.mark.parametrize(("per", "sender"), [(["exporterIPAddress"], ROUTER), ([], "192.0.2.2")])
def test_a_remainder_comes_from_its_router_if_it_has_one(mediator, net, cleanup, tmp_path, per, sender):
    collector = Listener(cleanup, net.sender)
    talkers = rule("exporterIPAddress", "sourceIPAddress", interval="span", flush="24h", top={"count": 1, "per": per})
    outputs = [{"ipfix": {"to": collector.url, "as_exporter": True}}]
    running = mediator({"rules": [talkers], "outputs": outputs}, host=net.mediator)
    router = router_socket(cleanup, net.sender, ROUTER)
    router.sendto(Exporter().message(*map(flow, (1, 2, 3))), (net.mediator.address, running.port))
    running.wait_for(flow_records=3)
    running.stop()

    def rows_from(address):
        datagrams = [payload for (source, _), payload in collector.read() if source == address]
        return decoded(tmp_path, datagrams) if datagrams else []

    wait_until(lambda: sum(total(rows_from(address)) for address in {ROUTER, sender}) == 306, "all rows")
    [remainder] = [row for row in rows_from(sender) if row.get(OCTETS) == 203]
    assert (remainder["ipVersion"], remainder["samplingInterval"]) == (4, 1)
