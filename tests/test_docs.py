"""Every example in the manual runs, and its links and reference are current."""

import re
import runpy
import shlex

import numpy as np
import pytest
import scipy.io

from jaxlr.cli import main
from tests.processes import ROOT
from tests.reference import low_rank

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks(page, "python"))
    assert "assert " in source, "an example should show what to expect"
    exec(compile(source, str(page), "exec"), {"__name__": "example"})


def test_command_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix = low_rank(0, (15, 12), 2)
    scipy.io.savemat("channel.mat", {"H": matrix})
    np.savetxt(
        "gaps.csv", np.where(np.random.default_rng(0).random((15, 12)) < 0.8, matrix, np.nan), delimiter=","
    )
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlr ")]
    assert len(commands) >= 5
    assert [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))["reference"]()
    assert built == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), "run `make reference`"
