"""Skipping, visibly, a test whose needs this machine does not meet. Under CI=true a skip fails (see conftest.py)."""

import os
import shutil
from pathlib import Path

import pytest

from support.commands import ROOT


def need_root() -> None:
    if os.geteuid() != 0:
        pytest.skip("needs root")


def need_program(name: str) -> str:
    """The path of a peer, found on PATH, in the system's sbin, or among the tests' Python packages."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/sbin", str(ROOT / ".venv/bin")]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(f"needs {name}")


def shared(name: str) -> Path:
    """A path in the folder of outside captures and examples, which lies beside the checkout."""
    path = ROOT.parent / "shared" / name
    return path if path.exists() else pytest.skip(f"needs ../shared/{name}")
