import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from cvxbmal.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """Find one of the paper's data sets. docs/development.md says where they are published."""
    folder = Path(os.environ.get("CVXBMAL_DATA", ROOT.parent / "shared" / "data")).resolve()

    def find(name):
        if not (folder / name).exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"{name} is absent: set CVXBMAL_DATA to the folder that holds it")
        return folder / name

    return find


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, err
        if status == 2:
            assert out == ""
            assert err.startswith("Error: ")
            assert err.count("\n") == 1
        return SimpleNamespace(out=out, err=err)

    return call
