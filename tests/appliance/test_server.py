"""No client can hold the status server."""

import socket
import time

import pytest

from appliance.traffic import generate, rule


@pytest.fixture
def running(mediator):
    return mediator({"rules": [rule("all")]})


def connect(running) -> socket.socket:
    return socket.create_connection(("127.0.0.1", running.status_port), timeout=20)


def test_idle_clients_beyond_the_limit_block_neither_requests_nor_flows_nor_the_exit(running, cleanup):
    for _ in range(300):
        cleanup.enter_context(connect(running)).sendall(b"GET /stats HTT")
    generate(running, 1000)
    assert running.wait_for(flow_records=1000)["ready"]
    running.stop()


def test_a_trickling_request_is_cut_off(running):
    with connect(running) as client, pytest.raises(ConnectionError):
        for octet in b"GET /" + b"a" * 150:
            client.sendall(bytes([octet]))
            assert running.get("/healthz")[0] == 200
            time.sleep(0.2)


def test_an_endless_request_is_cut_off(running):
    with connect(running) as client, pytest.raises(ConnectionError):
        client.sendall(b"GET / HTTP/1.1\r\nCookie: " + b"a" * (64 << 20))
    assert running.get("/healthz")[0] == 200


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_it_is_read_only(running, method):
    with connect(running) as client:
        client.sendall(f"{method} /stats HTTP/1.1\r\nContent-Length: 0\r\n\r\n".encode())
        assert client.recv(12) == b"HTTP/1.1 405"
