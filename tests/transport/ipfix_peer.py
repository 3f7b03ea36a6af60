"""python3-ipfix as an exporter or a collector over TCP, run by the system's Python.

`send PORT` exports the addresses and octets on standard input; `collect PORT` prints those that it gets.
"""

import ipaddress
import json
import socket
import sys

from ipfix import ie, reader, template, writer

ie.use_iana_default()
role, address = sys.argv[1], ("127.0.0.1", int(sys.argv[2]))
if role == "send":
    with socket.create_connection(address) as connection, connection.makefile("wb") as stream:
        exporter = writer.to_stream(stream, mtu=1000)
        exporter.set_domain(1)
        exporter.add_template(template.from_ielist(256, ie.spec_list(["sourceIPv4Address", "octetDeltaCount"])))
        exporter.set_export_template(256)
        for source, octets in json.load(sys.stdin):
            exporter.export_namedict({"sourceIPv4Address": ipaddress.ip_address(source), "octetDeltaCount": octets})
        exporter.flush()
else:
    with socket.create_server(address) as server, server.accept()[0].makefile("rb") as stream:
        for record in reader.from_stream(stream).namedict_iterator():
            print(json.dumps(record, default=str))
