import pytest

from routes.probing import Station, config
from support import free_port


@pytest.fixture
def station(mediator, cleanup):
    """`station(**settings)` starts a mediator whose map has these BMP settings. `more` has other sections."""

    def start(more=None, folder=None, **settings):
        port = free_port()
        return Station(mediator(config(f"127.0.0.1:{port}", more, **settings), folder), port, cleanup)

    return start
