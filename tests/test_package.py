"""The package as a whole: what importing does, which way imports point, and that it installs."""

import ast
import json
import shutil
import subprocess
import sys

import pytest

from tests.interface import interface
from tests.processes import ROOT, start_python

# A module may import only from those before it.
LAYERS = """
    _linalg _core noise maps metrics _prior synthetic design theory beams solvers _inference adaptive
    optimize montecarlo _experiments io _recover plot __init__ cli __main__
""".split()  # noqa: SIM905


def test_imports_point_one_way():
    for path in (ROOT / "jaxlr").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxlr").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxlr":
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(used) <= LAYERS.index(own), f"{path} imports {used}"


def test_released_names_parameters_and_flags_still_stand():
    now = interface()
    for line in (ROOT / "tests" / "released.txt").read_text().splitlines():
        name, *then = line.split()
        assert name in now
        # A parameter that had to be given may gain a default.
        now[name] = [bare if (bare := part.split("=")[0]) in then else part for part in now[name]]
        in_order = [part for part in then if not part.startswith("*")]
        assert now[name][: len(in_order)] == in_order, name
        assert {part.lstrip("*") for part in then} <= {part.lstrip("*") for part in now[name]}, name
        assert all("=" in part for part in now[name] if part not in then), f"{name} needs a new argument"


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
from jaxlr import *
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert not {"matplotlib", "h5py"} & set(sys.modules)
"""
    process = start_python("-c", script)
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0, errors


@pytest.mark.parametrize(
    ("line", "status"), [("--help", 0), ("--version", 0), ("sense -h", 0), ("compare --rnak 2", 2)]
)
def test_help_and_slips_are_answered_without_jax(line, status):
    process = start_python("-X", "importtime", "-m", "jaxlr", *line.split())
    imported = {row.split("|")[-1].strip() for row in process.communicate(timeout=60)[1].splitlines()}
    assert process.returncode == status
    assert "jaxlr.cli" in imported
    assert not imported & {"jax", "numpy"}


def test_a_name_can_be_first_used_inside_a_trace():
    script = """
import jax, jaxlr
assert set(jaxlr.__all__) <= set(dir(jaxlr)) and not hasattr(jaxlr, "two_steps")
with jax.checking_leaks():
    jax.eval_shape(lambda x: [getattr(jaxlr, name) for name in jaxlr.__all__] and x, 1.0)
assert callable(jaxlr.sweep) and callable(jaxlr.compare) and not jax.live_arrays()
"""
    process = start_python("-c", script)
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 0, errors


@pytest.mark.long
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_from_outside_the_checkout(route, tmp_path, monkeypatch):
    def run(*command):
        subprocess.run(list(map(str, command)), check=True, capture_output=True)

    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxlr", source / "jaxlr", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(
                "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid", *command
            )
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    assert (site / "jaxlr" / "py.typed").exists()
    assert len(list(site.rglob("*.py"))) == len(list((ROOT / "jaxlr").rglob("*.py")))

    monkeypatch.chdir(tmp_path)
    arguments = ("compare", "--methods", "two-step", "--trials", "2", "--json")
    out, errors = start_python(site / "bin" / "jaxlr", *arguments, PYTHONPATH=str(site)).communicate(
        timeout=200
    )
    assert json.loads(out)["results"][0]["count"] == 510, errors
