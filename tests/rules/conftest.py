import pytest

from rules.flows import assert_same_rows, ipfix_file
from support import aggregate


@pytest.fixture
def fold(tmp_path):
    """`fold(flows, **rule)` gives the rows of one rule; `fold(flows, config)` those of a whole configuration.

    It aggregates twice, in order on one thread and backwards over three, and requires the same rows.
    `fold.stats` holds the statistics.
    """

    def run(flows, config=None, **rule):
        config = {"rules": [rule], **(config or {})}
        rows, run.stats = aggregate(tmp_path, config, ipfix_file(flows), options=["--threads", 1])
        parts = [ipfix_file(flows[::-1][part::6]) for part in range(min(6, len(flows)))]
        assert_same_rows(aggregate(tmp_path, config, *parts, options=["--threads", 3])[0], rows, "on three threads")
        return rows

    return run
