"""Every example in the manual runs as pasted, and its links and reference are current."""

import os
import re
import runpy
import shlex

import numpy as np
import pytest
import scipy.io

from tests.processes import ROOT, start_python
from tests.reference import low_rank

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def run_at_defaults(tmp_path, monkeypatch):
    """Runs scripts in a fresh Python, since this one has float64 turned on. They share it to save time."""
    for name in [name for name in os.environ if name.startswith("JAX_") and name != "JAX_PLATFORMS"]:
        monkeypatch.delenv(name)

    def run(sources):
        scripts = [tmp_path / name / "example.py" for name in sources]
        for script, source in zip(scripts, sources.values(), strict=True):
            script.parent.mkdir(exist_ok=True)
            script.write_text(source, encoding="utf-8")
        with start_python(ROOT / "tests" / "run_examples.py", *scripts) as process:
            try:
                errors = process.communicate(timeout=850)[1]
            finally:
                process.kill()
        assert process.returncode == 0, errors

    return run


@pytest.mark.long
def test_python_examples_run(run_at_defaults, tmp_path):
    sources = {page.stem: "\n".join(blocks(page, "python")) for page in PAGES if blocks(page, "python")}
    assert "README" in sources
    assert all("assert " in source for source in sources.values()), "an example should show what to expect"
    run_at_defaults(sources)
    assert (tmp_path / "README" / "nmse.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_tutorials_run_and_leave_their_pictures(run_at_defaults, tmp_path):
    scripts = sorted((ROOT / "docs" / "tutorials").glob("*.py"))
    assert len(scripts) == 8
    few_trials = "import sys; sys.argv[1:] = ['4']\n"  # for those that take a number
    run_at_defaults({script.stem: few_trials + script.read_text(encoding="utf-8") for script in scripts})
    for script in scripts:
        assert (tmp_path / script.stem / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_command_examples_run(run_at_defaults, tmp_path):
    folder, matrix = tmp_path / "commands", low_rank(0, (15, 12), 2)
    folder.mkdir()
    scipy.io.savemat(folder / "channel.mat", {"H": matrix})
    np.save(
        folder / "past.npy", matrix + 0.1 * np.array([low_rank(seed, (15, 12), 1) for seed in range(1, 9)])
    )
    seen = np.random.default_rng(0).random((15, 12)) < 0.8
    np.savetxt(folder / "gaps.csv", np.where(seen, matrix, np.nan), delimiter=",")
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlr ")]
    assert len(commands) >= 5
    calls = [f"assert main({command}) == 0" for command in commands]
    run_at_defaults({folder.name: "\n".join(["from jaxlr.cli import main", *calls])})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))["reference"]()
    assert built == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), "run `make reference`"
