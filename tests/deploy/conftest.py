import tempfile

import pytest

from upsweep.core.options.common import RunOptions


@pytest.fixture
def options(tmp_path):
    def write(text, **more):
        (tmp_path / "cluster.toml").write_text(text)
        return RunOptions(cluster=tmp_path / "cluster.toml", **more)

    return write


@pytest.fixture
def home(tmp_path, monkeypatch):
    """It is the temporary folder too, so all keys land in it."""
    (folder := tmp_path / "my home").mkdir()
    for name in ("HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder
