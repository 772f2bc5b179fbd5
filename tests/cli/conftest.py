import json
import shlex

import pytest

from jaxlr.cli import main


@pytest.fixture
def jaxlr_command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        if status == 2:
            assert not out
            return err
        return json.loads(out) if "--json" in line else out

    return run


@pytest.fixture
def follow(capsys):
    """Runs a command that another advised, as it was printed."""

    def run(advice, *more):
        program, *words = shlex.split(advice["command"])
        status, (out, err) = main([*words, *more, "--json"]), capsys.readouterr()
        assert (program, status) == ("jaxlr", 0), err
        return json.loads(out)

    return run
