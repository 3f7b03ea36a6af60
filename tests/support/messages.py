"""IPFIX, NetFlow v9 and NetFlow v5 messages, written without any of flowfold's code.

flows = Template(256, "sourceIPv4Address", ("octetDeltaCount", 4), "flowStartMilliseconds")
ipfix(flows, flows.data(("192.0.2.1", 100, "2013-09-01T09:00:00Z")))
Exporter().message({"sourceIPv4Address": "192.0.2.1", "octetDeltaCount": 100})    # makes its own templates
"""

import csv
import ipaddress
import itertools
import struct
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from support.commands import ROOT

VARIABLE = 65535
_REVERSE_ENTERPRISE = 29305
_NTP_EPOCH = 2_208_988_800
_SIZES = {"boolean": 1, "macAddress": 6, "ipv4Address": 4, "ipv6Address": 16, "dateTimeSeconds": 4}

with (ROOT / "crates/wire/registry/iana-ipfix-elements.csv").open() as _registry:
    _ELEMENTS = {row["name"]: (int(row["id"]), row["type"]) for row in csv.DictReader(_registry)}

Record = Sequence[Any] | Mapping[str, Any]
FieldSpec = str | tuple[str, int]


def millis(text: str) -> int:
    """Unix milliseconds of a time such as `2013-09-01T09:00:00.138Z`."""
    return (datetime.fromisoformat(text) - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1)


class _Field:
    """An IANA name, its RFC 5103 `reverse` name, or `PEN/ID`; with a length, or at its type's own."""

    def __init__(self, spec: FieldSpec) -> None:
        self.name, length = (spec, None) if isinstance(spec, str) else spec
        if "/" in self.name:
            self.enterprise, self.id = map(int, self.name.split("/"))
            self.type = "octetArray"
        elif self.name not in _ELEMENTS and self.name.startswith("reverse"):
            self.enterprise = _REVERSE_ENTERPRISE
            self.id, self.type = _ELEMENTS[self.name[7].lower() + self.name[8:]]
        else:
            self.enterprise, (self.id, self.type) = 0, _ELEMENTS[self.name]
        bits = int("0" + "".join(filter(str.isdigit, self.type)))
        natural = _SIZES.get(self.type) or bits // 8 or (8 if self.type.startswith("dateTime") else VARIABLE)
        self.length = natural if length is None else length

    def specifier(self) -> bytes:
        if self.enterprise:
            return struct.pack("!HHI", self.id | 0x8000, self.length, self.enterprise)
        return struct.pack("!HH", self.id, self.length)

    def encode(self, value: Any) -> bytes:
        """Octets go as they are, numbers at the field's length, and text by the element's type."""
        octets = self._octets(value)
        if self.length != VARIABLE:
            assert len(octets) <= self.length, f"{value!r} does not fit {self.name}"
            return octets.ljust(self.length, b"\0")
        return (bytes([len(octets)]) if len(octets) < 255 else struct.pack("!BH", 255, len(octets))) + octets

    def _octets(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return value
        if self.type.startswith("float"):
            return struct.pack("!f" if self.length == 4 else "!d", value)
        if isinstance(value, int):
            number = 2 if value is False else value
            return number.to_bytes(8 if self.length == VARIABLE else self.length, signed=number < 0)
        if self.type.startswith("ipv"):
            return ipaddress.ip_address(value).packed
        if self.type == "macAddress":
            return bytes.fromhex(value.replace(":", ""))
        if self.type.startswith("dateTime"):
            ntp = -(-(millis(value) + _NTP_EPOCH * 1000 << 32) // 1000)
            forms = {"dateTimeSeconds": millis(value) // 1000, "dateTimeMilliseconds": millis(value)}
            return self._octets(forms.get(self.type, ntp % 2**64))
        return str(value).encode()


def encode_set(set_id: int, body: bytes) -> bytes:
    return struct.pack("!HH", set_id, 4 + len(body)) + body


class Template:
    """With `scope`, an options template. NetFlow v9's scope types are written as `0/1` (system) and so on."""

    def __init__(self, template_id: int, *fields: FieldSpec, scope: int = 0) -> None:
        self.id, self.scope, self.fields = template_id, scope, [_Field(spec) for spec in fields]

    def definition(self, version: int = 10) -> bytes:
        count, specifiers = len(self.fields), b"".join(field.specifier() for field in self.fields)
        if not self.scope:
            return encode_set(2 if version == 10 else 0, struct.pack("!HH", self.id, count) + specifiers)
        if version == 10:
            return encode_set(3, struct.pack("!HHH", self.id, count, self.scope) + specifiers)
        return encode_set(1, struct.pack("!HHH", self.id, 4 * self.scope, 4 * (count - self.scope)) + specifiers)

    def withdrawal(self) -> bytes:
        return encode_set(3 if self.scope else 2, struct.pack("!HH", self.id, 0))

    def record(self, record: Record) -> bytes:
        values = [record[field.name] for field in self.fields] if isinstance(record, Mapping) else record
        return b"".join(field.encode(value) for field, value in zip(self.fields, values, strict=True))

    def data(self, *records: Record) -> bytes:
        """A data set. A record is its values in order, or a dictionary of them by name."""
        return encode_set(self.id, b"".join(map(self.record, records)))


def _sets(parts: Iterable[Template | bytes], version: int) -> bytes:
    return b"".join(part.definition(version) if isinstance(part, Template) else part for part in parts)


def _seconds(export_time: int | str | None) -> int:
    if export_time is None:
        return int(time.time())
    return millis(export_time) // 1000 if isinstance(export_time, str) else export_time


def ipfix(*sets: Template | bytes, export_time: int | str | None = None, sequence: int = 0, domain: int = 1) -> bytes:
    """A message of these sets, where a template stands for its definition. The export time defaults to now."""
    body = _sets(sets, 10)
    return struct.pack("!HHIII", 10, 16 + len(body), _seconds(export_time), sequence, domain) + body


def netflow9(
    *sets: Template | bytes, export_time: int | str | None = None, uptime: int = 0, sequence: int = 0, domain: int = 1
) -> bytes:
    """Its header counts sets, not records, as some devices do."""
    return struct.pack("!HHIIII", 9, len(sets), uptime, _seconds(export_time), sequence, domain) + _sets(sets, 9)


_V5 = Template(
    0,
    *("sourceIPv4Address", "destinationIPv4Address", "ipNextHopIPv4Address"),
    *(("ingressInterface", 2), ("egressInterface", 2), ("packetDeltaCount", 4), ("octetDeltaCount", 4)),
    *("flowStartSysUpTime", "flowEndSysUpTime", "sourceTransportPort", "destinationTransportPort"),
    *(("paddingOctets", 1), ("tcpControlBits", 1), "protocolIdentifier", "ipClassOfService"),
    *(("bgpSourceAsNumber", 2), ("bgpDestinationAsNumber", 2)),
    *("sourceIPv4PrefixLength", "destinationIPv4PrefixLength", ("paddingOctets", 2)),
)


def netflow5(
    *flows: Mapping[str, Any],
    export_time: int | str | None = None,
    uptime: int = 0,
    sequence: int = 0,
    sampling: int = 0,
) -> bytes:
    """Flows are dictionaries by IPFIX name; what they leave out is zero."""
    header = struct.pack("!HHIIIIHH", 5, len(flows), uptime, _seconds(export_time), 0, sequence, 0, sampling)
    return header + b"".join(_V5.record([flow.get(field.name, 0) for field in _V5.fields]) for flow in flows)


class Exporter:
    """Turns dictionaries into IPFIX, with a template for each shape and right sequence numbers."""

    def __init__(self, domain: int = 1) -> None:
        self.domain, self.sequence = domain, 0
        self._templates: dict[tuple[str, ...], Template] = {}

    def message(self, *flows: Mapping[str, Any], export_time: int | str | None = None) -> bytes:
        """One message, which also defines the templates that this exporter has not used before."""
        sets: list[Template | bytes] = []
        for shape, alike in itertools.groupby(flows, key=tuple):
            if shape not in self._templates:
                self._templates[shape] = Template(256 + len(self._templates), *shape)
                sets.append(self._templates[shape])
            sets.append(self._templates[shape].data(*alike))
        message = ipfix(*sets, export_time=export_time, sequence=self.sequence, domain=self.domain)
        self.sequence += len(flows)
        return message

    def messages(
        self, flows: Sequence[Mapping[str, Any]], each: int = 20, export_time: int | str | None = None
    ) -> list[bytes]:
        """Messages of `each` flows. Joined, they are an IPFIX file."""
        return [self.message(*flows[at : at + each], export_time=export_time) for at in range(0, len(flows), each)]
