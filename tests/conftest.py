"""Fixtures that every folder of tests shares, and the rule that CI skips nothing."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("support")

from support import Mediator, Network, network  # noqa: E402


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    """`cleanup.enter_context(thing)` keeps `thing` until the test ends."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def net(cleanup) -> Network:
    """Two hosts joined by a veth pair with two queues. Needs root."""
    return cleanup.enter_context(network(queues=2))


@pytest.fixture
def mediator(tmp_path, cleanup) -> Callable[..., Mediator]:
    """`mediator(config, **options)` starts `flowfold run` and waits until it is ready.

    The first one works in `tmp_path`, further ones in folders beneath it, unless `folder=` says otherwise.
    """
    started = []

    def start(config, folder=None, **options) -> Mediator:
        folder = folder or (tmp_path / f"mediator-{len(started) + 1}" if started else tmp_path)
        started.append(cleanup.enter_context(Mediator(folder, config, **options)))
        return started[-1]

    return start


def _fail_if_skipped_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"CI may skip nothing. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))
