import json

import jax
import numpy as np
import pytest

from jaxlr import synthetic
from tests.wideband.channels import KEY, by_columns

ANGLES = (("aod", "cASD", "departure_degrees", 0), ("aoa", "cASA", "arrival_degrees", 0))
ANGLES += (("zod", "cZSD", "departure_degrees", 1), ("zoa", "cZSA", "arrival_degrees", 1))


def spread(values, powers):
    return np.average((values - np.average(values, weights=powers)) ** 2, weights=powers) ** 0.5


@pytest.mark.long
@pytest.mark.parametrize("model", "ABCDE")
def test_the_stack_has_the_delay_spread_and_unit_power(model):
    """The correlation of two near subcarriers is 1 - (2 pi spacing spread)^2 / 2."""
    draw = jax.vmap(lambda key: synthetic.cdl(key, model, (2, 2), 2, delay_spread=300e-9, spacing=1e3))
    first, second = np.moveaxis(np.asarray(draw(jax.random.split(KEY, 3000))), 1, 0)
    correlation = abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)
    assert np.mean(abs(first) ** 2) == pytest.approx(1, rel=0.05)
    assert (2 * (1 - correlation)) ** 0.5 / (2 * np.pi * 1e3) == pytest.approx(300e-9, rel=0.04)


@pytest.mark.parametrize(("model", "factor_db"), [("D", 13.3), ("E", 22.0)])
def test_the_first_cluster_has_the_k_factor_of_the_standard(model, factor_db):
    powers = abs(np.asarray(synthetic.cdl_paths(KEY, model)["gains"])) ** 2
    assert 10 * np.log10(powers[0] / powers[1:21].sum()) == pytest.approx(factor_db, abs=0.01)


@pytest.mark.parametrize("model", "ABCDE")
def test_the_rays_have_the_spreads_of_the_tables(model, data_folder):
    table = json.loads((data_folder / "cdl" / f"CDL-{model}.json").read_text())
    rays = jax.tree.map(np.asarray, synthetic.cdl_paths(KEY, model, delay_spread=30e-9))
    direct, powers, wanted = table["los"], abs(rays["gains"]) ** 2, 10 ** (np.array(table["powers"]) / 10)
    np.testing.assert_allclose(powers[direct:].reshape(-1, 20).sum(axis=1), wanted[direct:] / wanted.sum())
    np.testing.assert_allclose(rays["delays"][direct::20], 30e-9 * np.array(table["delays"][direct:]))
    assert spread(rays["delays"], powers) == pytest.approx(30e-9, rel=0.01)
    for centres, width, end, axis in ANGLES:
        angles = rays[end][:, axis]
        clusters = angles[direct:].reshape(-1, 20)
        np.testing.assert_allclose([*angles[:direct], *clusters.mean(axis=1)], table[centres], atol=1e-9)
        np.testing.assert_allclose(clusters.std(axis=1), table[width], rtol=1e-3)
        within = table[width] ** 2 * wanted[direct:].sum() / wanted.sum()
        whole = (spread(np.array(table[centres]), wanted) ** 2 + within) ** 0.5
        assert spread(angles, powers) == pytest.approx(whole, rel=1e-3)


def test_rays_are_coupled_at_random():
    rays = synthetic.cdl_paths(KEY, "CDL-B")
    offsets = np.hstack([rays["arrival_degrees"], rays["departure_degrees"]]).reshape(-1, 20, 4)
    offsets = (offsets - offsets.mean(axis=1, keepdims=True)).reshape(-1, 4)
    np.testing.assert_allclose(np.corrcoef(offsets.T), np.eye(4), atol=0.15)


@pytest.mark.parametrize("carrier", [None, 28e9])
def test_paths_add_up_as_waves_over_antennas_in_space(carrier):
    random, frequencies = np.random.default_rng(0), np.array([-1e9, 0, 3e8])
    gains, delays, angles = (
        random.normal(size=(5, 2)) @ [1, 1j],
        1e-8 * random.random(5),
        random.uniform(0, 180, (2, 5, 2)),
    )
    found = synthetic.from_paths(
        ((3, 1), (2, 4)), gains, delays, *angles, frequencies=frequencies, carrier=carrier
    )
    places = [[(0, y, z) for z in range(rows) for y in range(columns)] for rows, columns in ((3, 1), (2, 4))]
    for frequency, matrix in zip(frequencies, found, strict=True):
        wanted = 0
        for gain, delay, *ends in zip(gains, delays, *np.radians(angles), strict=True):
            ways = [[np.sin(z) * np.cos(a), np.sin(z) * np.sin(a), np.cos(z)] for a, z in ends]
            lengths = np.add.outer(*map(np.dot, places, ways)) / 2 * (1 + frequency / (carrier or np.inf))
            wanted += gain * np.exp(2j * np.pi * (lengths - frequency * delay))
        np.testing.assert_allclose(matrix, wanted, atol=1e-10)
    level = synthetic.from_paths((4, 4), gains, delays, *angles[:, :, 0])
    angles[:, :, 1] = 90
    np.testing.assert_allclose(level, synthetic.from_paths((4, 4), gains, delays, *angles), atol=1e-12)


@pytest.mark.parametrize(
    "draw",
    [
        lambda plane: synthetic.cdl(KEY, "A", (2, plane), 3),
        lambda plane: synthetic.clustered_channel(KEY, (2, plane), 3),
        lambda plane: synthetic.site(KEY, (2, plane), 3).frames(KEY, 2),
    ],
)
def test_a_plane_may_be_numbered_by_columns(draw):
    np.testing.assert_allclose(draw((3, 4, "by columns")), by_columns(draw((3, 4)), (3, 4)), atol=1e-12)


def test_each_antenna_has_one_error_on_every_subcarrier():
    def draw(**errors):
        return np.asarray(synthetic.cdl(KEY, "D", (2000, 3), 2, dtype=np.float32, **errors))

    errors = draw(gain_error_db=1.0, phase_error_degrees=10.0) / draw()
    assert errors.dtype == np.complex64
    np.testing.assert_allclose(errors[0], errors[1], rtol=1e-5)
    assert np.std(20 * np.log10(abs(errors[0, :, 0]))) == pytest.approx(1, rel=0.05)
    assert np.std(np.angle(errors[0, :, 0], deg=True)) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: synthetic.cdl(KEY, "F", (4, 4)), "model"),
        (lambda: synthetic.cdl(KEY, "A", (4, 4), delay_spread=100), "in seconds"),
        (lambda: synthetic.cdl(KEY, "A", (4, 4), 0), "subcarriers"),
        (lambda: synthetic.cdl(KEY, "A", (4, 4), 8, carrier=28), "in Hz"),
        (lambda: synthetic.from_paths((4, 4), [1, 1], [0], [0, 0], [0, 0]), "delays must be real, and for 2"),
        (lambda: synthetic.from_paths((4, 4), [1], [30], [0], [0]), "in seconds"),
        (
            lambda: synthetic.from_paths((4, 4), [1], [0], [0], [0], frequencies=[6e10], carrier=6e10),
            "offsets",
        ),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
