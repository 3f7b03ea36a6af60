import shutil
import tempfile
from pathlib import Path

import pytest

from support import binary, need_root


@pytest.fixture
def public_folder(cleanup, monkeypatch):
    """A folder that any user can write to, with the copy of flowfold that the test then runs."""
    need_root()
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    folder.chmod(0o777)
    monkeypatch.setenv("FLOWFOLD", str(shutil.copy(binary(), folder / "flowfold")))
    return folder
