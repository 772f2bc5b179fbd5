"""Every example in the manual runs as pasted, and the manual keeps up with the code."""

import inspect
import os
import re
import shlex

import numpy as np
import pytest
import record
import scipy.io

import jaxlr
from docs.run_examples import blocks
from tests.processes import ROOT, start_python
from tests.reference import low_rank

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture
def run_at_defaults(tmp_path, monkeypatch):
    """Runs examples in a fresh Python, since this one has float64 turned on. They share it to save time."""
    for name in [name for name in os.environ if name.startswith("JAX_") and name != "JAX_PLATFORMS"]:
        monkeypatch.delenv(name)

    def run(*examples):
        with start_python(DOCS / "run_examples.py", tmp_path / "out", *examples) as process:
            try:
                output = process.communicate(timeout=850)
            finally:
                process.kill()
        assert process.returncode == 0, "".join(output)
        return {path.name for path in tmp_path.glob("out/*/*.png") if path.read_bytes()[:4] == b"\x89PNG"}

    return run


@pytest.mark.long
def test_the_pages_and_docstrings_run_and_draw_the_pictures_shown(run_at_defaults):
    pictures = run_at_defaults(*PAGES, "docstrings")
    for page in PAGES:
        source = "".join(blocks(page, "python"))
        assert not source or "assert " in source, f"{page.name} should show what to expect"
        for name in re.findall(r'savefig\("(.*?)"', source):
            assert name in pictures
            assert f"figures/{name})" in text_of(page)
    assert {"budget.png", "prior.png", "cdl.png", "own_design.png"} <= pictures


@pytest.mark.long
def test_tutorials_run_and_leave_their_pictures(run_at_defaults, tmp_path):
    scripts = sorted((DOCS / "tutorials").glob("*.py"))
    assert len(scripts) == 8
    for script in scripts:
        assert f'--8<-- "tutorials/{script.name}"' in text_of(DOCS / "tutorials.md")
        few_trials = "import sys; sys.argv[1:] = ['4']\n"  # for those that take a number
        (tmp_path / script.name).write_text(few_trials + text_of(script), encoding="utf-8")
    assert run_at_defaults(*sorted(tmp_path.glob("*.py"))) == {f"{script.stem}.png" for script in scripts}


@pytest.mark.long
def test_command_examples_run(run_at_defaults, tmp_path):
    matrix = low_rank(0, (15, 12), 2)
    scipy.io.savemat(tmp_path / "channel.mat", {"H": matrix})
    past = matrix + 0.1 * np.array([low_rank(seed, (15, 12), 1) for seed in range(1, 9)])
    np.save(tmp_path / "past.npy", past)
    seen = np.random.default_rng(0).random((15, 12)) < 0.8
    np.savetxt(tmp_path / "table.csv", np.where(seen, matrix, np.nan), delimiter=",")
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlr ")]
    assert len(commands) >= 5
    script = ["import os", f"os.chdir({str(tmp_path)!r})", "from jaxlr.cli import main"]
    script += [f"assert main({command}) == 0" for command in commands]
    (tmp_path / "commands.py").write_text("\n".join(script), encoding="utf-8")
    run_at_defaults(tmp_path / "commands.py")


def test_the_readmes_links_lead_somewhere():
    """MkDocs checks those of the other pages."""
    links = re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text_of(PAGES[0]))
    assert {page.name for page in PAGES[1:]} <= {target.split("/")[-1] for target, _ in links}
    for target, anchor in links:
        assert (ROOT / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(ROOT / target), re.MULTILINE)
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]


def test_every_top_level_function_has_an_example_and_every_module_a_page():
    for name in [*jaxlr.__all__, "plot"]:
        thing = getattr(jaxlr, name)
        if inspect.ismodule(thing):
            assert f"::: jaxlr.{name}\n" in text_of(DOCS / "reference" / f"{name}.md")
        elif not inspect.isclass(thing):
            assert ">>> " in thing.__doc__, name


def test_every_status_is_explained():
    page = text_of(DOCS / "statuses.md")
    assert [status.name for status in jaxlr.Status if f"{status.name}`" not in page] == []


def test_every_table_of_figures_was_recorded_by_the_benchmark_that_it_names():
    found = list(record.BLOCK.finditer(text_of(DOCS / "measurements.md")))
    for block in found:
        assert f"From `python experiments/benchmarks/{block['command']}`, on" in block["body"]
    scripts = {path.name for path in record.HERE.glob("[a-z]*.py")} - {"record.py", "devices.py"}
    assert {block["command"].split()[0] for block in found} == scripts


def test_recording_replaces_one_block_and_a_failure_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "HERE", tmp_path)
    (tmp_path / "a.py").write_text("import sys; print(r'| new \\1 |'); sys.exit(len(sys.argv) - 1)")
    page, other = tmp_path / "page.md", "<!-- record: a.py fail -->\nkept\n<!-- end -->\nAfter.\n"
    page.write_text(f"Before.\n<!-- record: a.py -->\nold\n<!-- end -->\n{other}")
    record.record(page, "a.py")
    text = page.read_text()
    assert text.startswith("Before.\n<!-- record: a.py -->\n\n| new \\1 |\n\n<small>From `python")
    assert text.endswith(f"</small>\n\n<!-- end -->\n{other}")
    with pytest.raises(record.subprocess.CalledProcessError):
        record.record(page, "a.py fail")
    assert page.read_text() == text
