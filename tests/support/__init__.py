"""What the end-to-end tests share. Import from here, not from the modules."""

from support import sflow
from support.capture import fragments, pcap, udp_frame
from support.commands import (
    ROOT,
    Daemon,
    Json,
    aggregate,
    binary,
    flowfold,
    parse_rows,
    read_rows,
    run,
    total,
    wait_until,
    write_config,
)
from support.mediator import Mediator
from support.messages import VARIABLE, Exporter, Template, encode_set, ipfix, millis, netflow5, netflow9
from support.needs import need_program, need_root, shared
from support.network import LOCAL, Host, Network, free_port, network
from support.pmacct import Pmacct

__all__ = [
    "LOCAL",
    "ROOT",
    "VARIABLE",
    "Daemon",
    "Exporter",
    "Host",
    "Json",
    "Mediator",
    "Network",
    "Pmacct",
    "Template",
    "aggregate",
    "binary",
    "encode_set",
    "flowfold",
    "fragments",
    "free_port",
    "ipfix",
    "millis",
    "need_program",
    "need_root",
    "netflow5",
    "netflow9",
    "network",
    "parse_rows",
    "pcap",
    "read_rows",
    "run",
    "sflow",
    "shared",
    "total",
    "udp_frame",
    "wait_until",
    "write_config",
]
