"""What Octave itself makes of jaxlr's files, and jaxlr of Octave's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxlr import io
from tests.processes import ENVIRONMENT, ROOT
from tests.reference import low_rank, normal, relative_error

OCTAVE = os.environ.get("JAXLR_TEST_OCTAVE") or shutil.which("octave-cli")
pytestmark = [pytest.mark.long, pytest.mark.skipif(not OCTAVE, reason="Octave is not installed")]


@pytest.fixture
def octave(tmp_path, monkeypatch):
    """Runs a script, and gives the variables that it leaves in `out`."""
    monkeypatch.chdir(tmp_path)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(script):
        done = subprocess.run(
            [
                OCTAVE,
                "--norc",
                "--path",
                ROOT / "docs",
                "--eval",
                f"out.x = 0; {script}; save -v7 out.mat out",
            ],
            env=os.environ | ENVIRONMENT | {"PATH": path},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return scipy.io.loadmat("out.mat", simplify_cells=True)["out"]

    return run


@pytest.mark.extra(after=1)
@pytest.mark.parametrize(
    ("settings", "dtype"),
    [("--budget 120 --rounds 4", np.complex128), ("--method three-step --rank 2 --pilots 5", np.float32)],
)
def test_the_loop_senses_a_matrix_and_goes_on_after_a_fault(octave, settings, dtype):
    truth = low_rank(0, (12, 16), 2, dtype)
    scipy.io.savemat("truth.mat", {"L": truth})
    out = octave(f"""
        load truth.mat; randn('state', 0); settings = '--shape 12x16 --noise 1e-6 {settings}';
        noise = @(Y) 1e-3 * randn(size(Y)) * exp(2i * pi * rand * iscomplex(L));
        device = @(left, right) left' * L * right + noise(left' * L * right);
        failing = @(left, right) device(left, right) / ~isfile('my lab/map-2.mat');
        try, jaxlr_sense('my lab', settings, failing); catch fault, out.fault = fault.identifier; end
        [estimate, out.ok] = jaxlr_sense('my lab', settings, device); out.matrix = estimate.matrix""")
    assert (out["fault"], out["ok"]) == ("jaxlr:failed", 1)
    assert relative_error(out["matrix"], truth) < 0.01


def test_it_reads_complex_csv(octave):
    matrix = normal(0, (3, 4), complex) * [1, 1e-20, 1e20, 1]
    matrix[1, 1], matrix[2, 0] = complex(np.nan, np.nan), -2
    io.write_matrix("z.csv", matrix)
    np.testing.assert_array_equal(octave("out.z = csvread('z.csv')")["z"], matrix)


def test_its_hdf5_is_read_as_its_mat_is(octave):
    octave("""
        A = reshape(1:6, 2, 3) + 0.5; C = A + 2i * A; F = single(A); I = int16(A); B = A > 3;
        S = sparse(A .* B); T = reshape(1:24, 2, 3, 4); lab.A = A; note = 'text'; empty = [];
        save -hdf5 all.h5; save -v7 all.mat A C F I B S T; save -hdf5 one.h5 A note empty""")
    for name in "ACFIBS":
        found, expected = (io.read_matrix(f"all.{kind}", variable=name) for kind in ("h5", "mat"))
        np.testing.assert_array_equal(found, expected, strict=True)
    np.testing.assert_array_equal(*(io.read_stack(f"all.{kind}", variable="T") for kind in ("h5", "mat")))
    for found in io.read_matrix("one.h5"), io.read_matrix("all.h5", variable="lab/A"):
        assert found.tolist() == [[1.5, 3.5, 5.5], [2.5, 4.5, 6.5]]
