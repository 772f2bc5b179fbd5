"""Several devices, several hosts, and a killed run, each against one plain run."""

import functools
import json
import signal
import socket
import subprocess

import jax
import numpy as np
import pytest

from jaxlr import io, monte_carlo
from tests.montecarlo import job
from tests.processes import start_python

KEY = jax.random.key(job.SEED)


@functools.cache
def plain(name):
    trial, trials = job.RUNS[name]
    return monte_carlo(trial, KEY, trials)


def finish(process):
    try:
        out, err = process.communicate(timeout=120)
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    assert process.returncode == 0, err
    return json.loads(out.splitlines()[-1])


@pytest.mark.long
def test_two_devices_agree_with_one_and_do_not_hang():
    found = finish(start_python(job.__file__, "devices"))
    assert found["sense"][1] == found["decompose"][1] == "2 x cpu"
    for name, (values, _) in found.items():
        np.testing.assert_allclose(values, plain(name).values, rtol=1e-8)


@pytest.mark.long
def test_trials_run_inside_a_mesh_and_may_use_it():
    expected = [2 * jax.random.uniform(jax.random.fold_in(KEY, index)) for index in range(5)]
    np.testing.assert_allclose(finish(start_python(job.__file__, "mesh")), [expected] * 3, rtol=1e-14)


@pytest.mark.long
def test_two_hosts_agree_with_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    processes = [
        start_python(job.__file__, "hosts", address, index, tmp_path / "run.npz") for index in (0, 1)
    ]
    try:
        reports = [finish(process)["sense"] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for values, device in reports:
        assert device == "2 x cpu on 2 hosts"
        np.testing.assert_allclose(values, plain("sense").values, rtol=1e-8)
    reopened = monte_carlo(job.sense, KEY, 1003, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(reopened.values, reports[0][0])


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "run.npz"
    process = start_python(job.__file__, "killed", path)
    process.communicate(timeout=120)
    assert process.returncode == -signal.SIGKILL
    with np.load(path) as archive:
        assert 0 < len(archive["values_0"]) < 1003
    resumed, whole = monte_carlo(job.sense, KEY, 1003, checkpoint=path), plain("sense")
    np.testing.assert_allclose(resumed.values, whole.values, rtol=1e-12)
    assert (resumed.mean, resumed.stderr, resumed.median) == pytest.approx(
        (whole.mean, whole.stderr, whole.median), rel=1e-12
    )


@pytest.mark.long
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path):
    path, whole = tmp_path / "sweep.npz", job.swept()
    process = start_python(job.__file__, "killed sweep", path)
    process.communicate(timeout=120)
    assert process.returncode == -signal.SIGKILL

    so_far = io.load(path)
    (done,) = so_far.done[0, 1:]
    assert so_far.done.tolist() == [[300, done], [300, 0]]
    assert 0 < done < 300
    np.testing.assert_array_equal(so_far.values["mean"][0, 1, :done], whole.values["mean"][0, 1, :done])
    assert np.isnan(so_far.values["mean"][0, 1, done:]).all()
    assert np.isnan(so_far.mean["mean"][1, 1])

    resumed = job.swept(checkpoint=path)
    assert resumed.seconds[0, 0] == 0 < resumed.seconds[1, 1]
    for found in (resumed, io.load(path)):
        jax.tree.map(
            np.testing.assert_array_equal, (found.values, found.median), (whole.values, whole.median)
        )
        np.testing.assert_allclose(found.mean["mean"], whole.mean["mean"], rtol=1e-12)
        np.testing.assert_allclose(found.stderr["mean"], whole.stderr["mean"], rtol=1e-12)
