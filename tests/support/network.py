"""This machine's loopback, and private networks of two hosts that reach nothing else."""

import ctypes
import http.client
import itertools
import os
import socket
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from support.commands import run, wait_until
from support.needs import need_program, need_root

_CLONE_NEWNET = 0x40000000
_networks = itertools.count()
# Below the ports that the kernel hands out, in a band for each process, so that parallel tests do not collide.
_ports = itertools.cycle(range(10000 + os.getpid() % 100 * 200, 10000 + os.getpid() % 100 * 200 + 200))


def free_port() -> int:
    """A port that is free for both TCP and UDP."""
    for port in itertools.islice(_ports, 200):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("", port))
                udp.bind(("", port))
            except OSError:
                continue
            return port
    raise AssertionError("no port is free")


@dataclass(frozen=True)
class Host:
    namespace: str | None
    interface: str
    address: str
    address6: str

    @property
    def prefix(self) -> list[str]:
        """What runs a command on this host."""
        return ["ip", "netns", "exec", self.namespace] if self.namespace else []

    def run(self, *command: object, **options: Any) -> subprocess.CompletedProcess[Any]:
        return run(*self.prefix, *command, **options)

    def socket(self, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM) -> socket.socket:
        """A socket that belongs to this host's network."""

        def create() -> socket.socket:
            if self.namespace:
                with open(f"/run/netns/{self.namespace}") as handle:
                    assert ctypes.CDLL(None).setns(handle.fileno(), _CLONE_NEWNET) == 0
            return socket.socket(family, kind)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(create).result()

    def get(self, port: int, path: str) -> tuple[int, str]:
        """The status and body of an HTTP request to this host's loopback. The status is 0 if nothing answers."""
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.sock = self.socket(kind=socket.SOCK_STREAM)
            connection.sock.settimeout(10)
            try:
                connection.sock.connect(("127.0.0.1", port))
                connection.request("GET", path)
                response = connection.getresponse()
                return response.status, response.read().decode()
            except OSError:
                return 0, ""

    def wait_for_link(self) -> None:
        wait_until(lambda: "state UP" in self.run("ip", "link", "show", self.interface).stdout, "the link")


LOCAL = Host(None, "lo", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Network:
    sender: Host
    mediator: Host

    def send_frames(self, *frames: bytes) -> None:
        """Puts Ethernet frames on the wire as they are."""
        with self.sender.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.bind((self.sender.interface, 0))
            for frame in frames:
                raw.send(frame)


@contextmanager
def network(queues: int = 1, mtu: int = 1500, offload: bool = False) -> Iterator[Network]:
    """Two new namespaces joined by a veth pair. Without `offload` the sender computes whole checksums."""
    need_root()
    name = f"flowfold-test-{os.getpid()}-{next(_networks)}"
    hosts = [Host(f"{name}-{n}", f"ff{n - 1}", f"192.0.2.{n}", f"2001:db8::{n}") for n in (1, 2)]
    # The MAC addresses are those that `udp_frame` writes.
    ends = [
        f"name {host.interface} netns {host.namespace} address 02:00:00:00:00:0{n} mtu {mtu} "
        f"numrxqueues {queues} numtxqueues {queues}"
        for n, host in enumerate(hosts, 1)
    ]
    with ExitStack() as cleanup:
        for host in hosts:
            run("ip", "netns", "add", host.namespace)
            cleanup.callback(run, "ip", "netns", "del", host.namespace)
        run(*f"ip link add {ends[0]} type veth peer {ends[1]}".split())
        for host in hosts:
            steps = (
                f"address add {host.address}/24 dev {host.interface}\n"
                f"address add {host.address6}/64 dev {host.interface} nodad\n"
                f"link set {host.interface} up\nlink set lo up\n"
            )
            run("ip", "-n", host.namespace, "-batch", "-", input=steps)
        hosts[0].run(need_program("ethtool"), "-K", hosts[0].interface, "tx", "on" if offload else "off")
        for host in hosts:
            host.wait_for_link()
        yield Network(*hosts)
