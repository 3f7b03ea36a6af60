"""Routers with addresses of their own, and the collectors that get their flows: a plain socket, nfacctd and nfcapd."""

import socket
import time
from collections import Counter

from support import Daemon, Pmacct, need_program, run, wait_until

IP_TRANSPARENT, IPV6_FREEBIND, SO_RCVBUFFORCE = 19, 78, 33
PORT = 2055


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def router_socket(cleanup, host, address, port=40000):
    """It sends from an address that `host` does not have, so that `host` can also receive from that address."""
    host.run("sysctl", "-w", *(f"net.ipv4.conf.{name}.rp_filter=0" for name in ("all", host.interface)))
    made = cleanup.enter_context(host.socket(family(address)))
    made.setsockopt(*((socket.IPPROTO_IPV6, IPV6_FREEBIND) if ":" in address else (socket.SOL_IP, IP_TRANSPARENT)), 1)
    made.bind((address, port))
    return made


class Listener:
    def __init__(self, cleanup, host, address=None, port=0):
        address = address or host.address
        self.socket, self.got = cleanup.enter_context(host.socket(family(address))), []
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE if host.namespace else socket.SO_RCVBUF, 1 << 24)
        self.socket.bind((address, port))
        self.socket.setblocking(False)
        self.url = f"udp://{f'[{address}]' if ':' in address else address}:{self.socket.getsockname()[1]}"

    def read(self):
        """Each datagram so far, with the address and port that it came from."""
        try:
            while True:
                payload, source = self.socket.recvfrom(65536)
                self.got.append((source[:2], payload))
        except BlockingIOError:
            return self.got

    def wait_for(self, count):
        wait_until(lambda: len(self.read()) >= count, lambda: f"{count} datagrams; {len(self.got)} came")
        return self.got


def _queued(host):
    return host.run("ss", "-Huln", f"sport = :{PORT}").stdout.split()[1:2]


class Nfacctd:
    def __init__(self, cleanup, host, folder):
        self.daemon = cleanup.enter_context(Pmacct(folder, PORT, "peer_src_ip", host, renormalize="true"))

    def _totals(self):
        return Counter({router: octets for (router,), octets in self.daemon.octets_by(["PEER_SRC_IP"]).items()})

    def finish(self, least):
        """The octets of each router, once there are so many in all."""
        wait_until(lambda: self._totals().total() >= least, lambda: f"{least} octets in {self._totals()}")
        time.sleep(1.5)
        self.daemon.kill()
        return self._totals()


class Nfcapd:
    def __init__(self, cleanup, host, folder):
        self.host, self.store = host, folder / "flows"
        self.store.mkdir(parents=True)
        command = [*host.prefix, need_program("nfcapd"), "-4", "-p", PORT, "-w", self.store]
        self.daemon = cleanup.enter_context(Daemon(command, folder / "log"))
        wait_until(lambda: _queued(host), "nfcapd to listen")

    def dump(self, columns):
        lines = run(need_program("nfdump"), "-R", self.store, "-q", "-N", "-o", f"fmt:{columns}").stdout
        return [line.split() for line in lines.splitlines()]

    def finish(self, _least):
        wait_until(lambda: _queued(self.host) == ["0"], "nfcapd to read its socket")
        self.daemon.stop()
        octets = Counter()
        for router, count in self.dump("%ra %byt"):
            octets[router] += int(count)
        return octets
