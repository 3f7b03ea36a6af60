"""Running flowfold and its peers, and reading what they write."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from signal import SIGKILL, SIGTERM
from typing import Any, Self, TypeVar

ROOT = Path(__file__).resolve().parents[2]

Json = dict[str, Any]
T = TypeVar("T")


def binary() -> Path:
    path = Path(os.environ.get("FLOWFOLD", ROOT / "target/release/flowfold")).resolve()
    assert path.exists(), f"there is no {path}: run `cargo build --release`, or set FLOWFOLD"
    return path


def run(*command: object, code: int | None = 0, **options: Any) -> subprocess.CompletedProcess[Any]:
    """Runs a command to its end and requires that exit code (`None`: any). Options go to `subprocess.run`."""
    options = {"text": True, "timeout": 60, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    done = subprocess.run(list(map(str, command)), **options)
    if code is not None and done.returncode != code:
        raise AssertionError(f"{' '.join(done.args)} exited {done.returncode}, not {code}:\n{done.stderr}")
    return done


def flowfold(*arguments: object, **options: Any) -> subprocess.CompletedProcess[Any]:
    return run(binary(), *arguments, **options)


def write_config(folder: Path, config: Json | str) -> Path:
    """Writes YAML text as it is, and a dictionary as JSON, which is YAML."""
    path = folder / "flowfold.yaml"
    path.write_text(config if isinstance(config, str) else json.dumps(config, indent=1, default=str))
    return path


def aggregate(
    folder: Path, config: Json | str, *inputs: Path | bytes, options: Sequence[object] = ()
) -> tuple[list[Json], Json]:
    """The rows and the statistics of `flowfold aggregate`, over files or the contents of files."""
    paths = [item if isinstance(item, Path) else folder / f"input-{at}" for at, item in enumerate(inputs)]
    for path, item in zip(paths, inputs, strict=True):
        if isinstance(item, bytes):
            path.write_bytes(item)
    stats = folder / "stats.json"
    done = flowfold("aggregate", "-c", write_config(folder, config), "--stats", stats, *options, *paths)
    return parse_rows(done.stdout), json.loads(stats.read_text())


def parse_rows(text: str) -> list[Json]:
    return [json.loads(line) for line in text.split("\n") if line]


def read_rows(path: Path) -> list[Json]:
    """The whole lines so far of a JSON output, which may not exist yet."""
    return parse_rows(path.read_bytes().rpartition(b"\n")[0].decode()) if path.exists() else []


def total(rows: Iterable[Json], field: str = "octetDeltaCount") -> int:
    return sum(row.get(field) or 0 for row in rows)


def wait_until(condition: Callable[[], T | None], what: str | Callable[[], object], timeout: float = 20) -> T:
    """The first true result of `condition`. `what` names it in the failure, and is called if it can be."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s in vain for {what if isinstance(what, str) else what()}")
        time.sleep(0.05)
    return result


class Daemon:
    """A program in the background, with its output in a file. Leaving the `with` block ends all its processes."""

    def __init__(self, command: Sequence[object], log: Path, env: Mapping[str, str] | None = None) -> None:
        self.log_path = log
        with log.open("wb") as out:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                cwd=log.parent,
                env={**os.environ, **(env or {})},
                start_new_session=True,
            )

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text: str) -> None:
        wait_until(lambda: text in self.log, lambda: f"{text!r} in the log:\n{self.log}")

    def signal(self, number: int) -> None:
        self.process.send_signal(number)

    def stop(self, number: int = SIGTERM, code: int | None = 0) -> None:
        """Signals it, waits for its end, and requires that exit code (`None`: any)."""
        self.signal(number)
        ended = self.process.wait(60)
        assert code in (None, ended), f"it exited {ended}:\n{self.log}"

    def kill(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, SIGKILL)
            self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
