"""Asks a running mediator what its map `rib` gives for addresses, by sending it flows."""

import itertools
import socket
from collections.abc import Mapping
from contextlib import ExitStack

from support import LOCAL, Host, Json, Mediator, Template, ipfix, read_rows, wait_until

DEFAULTS = {"origin_as": 0, "neighbor_as": 0, "prefix": "", "next_hop": "0.0.0.0", "as_path": "", "communities": ""}
KEYS = [
    "sourceIPAddress",
    *({"field": "sourceIPAddress", "map": "rib", "attribute": name, "as": name, "default": value}
      for name, value in DEFAULTS.items()),
]  # fmt: skip
RULE = {"interval": "none", "flush": "200ms", "keys": ["flowId", *KEYS], "values": ["octetDeltaCount"]}
TEMPLATES = [
    Template(256 + at, "flowId", f"sourceIPv{version}Address", "octetDeltaCount") for at, version in enumerate("46")
]
_probes = itertools.count(1)


def flows(addresses: list[str], probe: int = 0) -> bytes:
    return ipfix(*TEMPLATES, *(TEMPLATES[":" in address].data([probe, address, 1]) for address in addresses))


def source_of(row: Json) -> str:
    return str(row.get("sourceIPv4Address") or row.get("sourceIPv6Address") or row["sourceIPAddress"])


class Station:
    """A mediator whose map `rib` listens for BMP on `port`. Flows and sessions come from `routers`."""

    def __init__(self, running: Mediator, port: int, cleanup: ExitStack, routers: Host = LOCAL) -> None:
        self.running, self.port, self.cleanup, self.routers = running, port, cleanup, routers

    def connect(self, *messages: bytes, sender: str = "127.0.0.1") -> socket.socket:
        session = self.cleanup.enter_context(self.routers.socket(kind=socket.SOCK_STREAM))
        session.settimeout(20)
        session.bind((sender, 0))
        session.connect((self.running.host.address, self.port))
        session.sendall(b"".join(messages))
        return session

    def look_up(self, addresses: list[str], exporter: str | None = None) -> dict[str, Json]:
        probe = next(_probes)
        with self.routers.socket() as sender:
            sender.bind((exporter or self.routers.address, 0))
            for at in range(0, len(addresses), 30):
                sender.sendto(flows(addresses[at : at + 30], probe), (self.running.host.address, self.running.port))

        def answers() -> dict[str, Json] | None:
            # Each start has a file of its own.
            written = (row for path in self.running.folder.glob("rows*.json") for row in read_rows(path))
            rows = {source_of(row): row for row in written if row["flowId"] == probe}
            return rows if len(rows) == len(addresses) else None

        return wait_until(answers, lambda: f"the rows of {addresses}:\n{self.running.log}")

    def expect(self, wanted: Mapping[str, object], exporter: str | None = None, timeout: float = 20) -> None:
        """Waits until each address has these attributes. A number stands for the origin AS, which is 0 at a miss."""
        full = {address: each if isinstance(each, dict) else {"origin_as": each} for address, each in wanted.items()}
        found: Json = {}

        def is_met() -> bool:
            rows = self.look_up(list(full), exporter)
            found.update({address: {name: rows[address].get(name) for name in each} for address, each in full.items()})
            return found == full

        wait_until(is_met, lambda: f"{full}, and got {found}\n{self.report()}\n{self.running.log}", timeout)

    def report(self) -> Json:
        report: Json = self.running.stats()["routes"][0]
        return report

    def counts(self, group: str) -> Json:
        """Those of a group of causes that are not zero."""
        return {cause: count for cause, count in self.report()[group].items() if count}

    def wait_for_counts(self, group: str, **counts: int) -> None:
        wait_until(lambda: self.counts(group) == counts, lambda: f"{counts} in {self.report()}")

    def wait_for_router(self, address: str = "127.0.0.1", **wanted: object) -> Json:
        def router() -> Json | None:
            routers = (each for each in self.report()["routers"] if each["address"] == address)
            return next((each for each in routers if wanted.items() <= each.items()), None)

        return wait_until(router, lambda: f"{wanted} in {self.report()}\n{self.running.log}")


def is_closed(session: socket.socket) -> bool:
    """Waits for the station to close it."""
    try:
        return session.recv(1) == b""
    except ConnectionResetError:
        return True


def config(listen: str, more: Json | None = None, **settings: object) -> Json:
    return {"maps": {"rib": {"bmp": {"listen": listen, **settings}}}, "rules": [RULE]} | (more or {})
