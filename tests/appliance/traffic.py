"""Generated traffic for a running mediator."""

import json

from support import LOCAL, Host, Json, Mediator, binary

COUNTERS = ["octetDeltaCount", "packetDeltaCount"]


def generate(mediator: Mediator, records: int, *flags: object, rate: int = 100_000, source: Host = LOCAL) -> Json:
    """Sends, and returns the totals of what it sent."""
    to = f"udp://{mediator.host.address}:{mediator.port}"
    return json.loads(source.run(binary(), "generate", "-o", to, "--records", records, "--rate", rate, *flags).stdout)


def rule(name: str, *keys: object, **settings: object) -> Json:
    """Unless `settings` say otherwise, nothing is exported before the mediator stops."""
    return {"name": name, "interval": "none", "flush": "24h", "keys": keys, "values": COUNTERS} | settings


def prompt_rule(name: str, *keys: object, **settings: object) -> Json:
    """Its rows leave within two seconds."""
    return {"name": name, "interval": "1s", "distribution": "end", "lateness": "500ms", "keys": keys} | settings


def of_rule(rows: list[Json], name: str) -> list[Json]:
    return [row for row in rows if row["rule"] == name]
