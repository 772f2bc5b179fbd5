"""`recover`, judged on the true values in the gaps. "bayes" is named where no compiling is needed."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxlr
from jaxlr import Status
from tests.reference import low_rank, normal, relative_error, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:jaxlr")

SHAPE = (120, 12)
SENSORS = normal(0, (120, 2)) @ normal(1, (2, 12)) / 2**0.5 + 0.1 * normal(2, SHAPE)
HIDDEN = np.random.default_rng(3).random(SHAPE) < 0.3
EXACT = low_rank(4, (30, 20), 2)
GAPS = np.random.default_rng(5).random(EXACT.shape) < 0.3


def fill(table, hidden, solver="bayes", **options):
    return jaxlr.recover(np.where(hidden, np.nan, table), solver=solver, **options)


def decibels(found, truth, hidden):
    return 20 * np.log10(relative_error(found.matrix[hidden], truth[hidden]))


@pytest.mark.extra(after=1)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "spectrum", [[1, 1], np.geomspace(1e3, 1, 4), pytest.param(np.ones(9), marks=pytest.mark.long)]
)
def test_an_exactly_low_rank_is_found_and_recovered_exactly(spectrum, dtype):
    truth = with_spectrum(0, (50, 40), spectrum, dtype)
    found = fill(truth, np.random.default_rng(0).random(truth.shape) < 0.25, solver=None)
    assert (found.ok, found.rank) == (True, len(spectrum))
    assert relative_error(found.matrix, truth) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize("side", ["columns", "rows"])
def test_offsets_are_fitted_with_a_given_rank_and_not_counted_in_it(side):
    truth = EXACT + 50 * normal(0, (1, 20) if side == "columns" else (30, 1))
    found = fill(truth, GAPS, rank=2)
    assert (found.ok, found.centre, found.rank) == (True, side, 2)
    np.testing.assert_allclose(found.matrix, truth, atol=1e-6)
    assert relative_error(fill(truth, GAPS, rank=2, centre="none").matrix, truth) > 1e-3


@pytest.mark.long
def test_every_column_is_filled_well_in_its_own_units_even_in_a_float32_program():
    scales = np.geomspace(800, 5e-4, 12)
    truth = SENSORS * scales + [101300, 20, 60, 3, 0.04, 400, 1500, 7.2, 0.5, 230, 50, 0.002]
    with jax.enable_x64(False):
        found = fill(truth, HIDDEN, solver=None)
    assert (found.ok, found.centre, found.scale) == (True, "columns", "columns")
    assert np.sqrt(np.mean(((found.matrix - truth) / scales)[HIDDEN] ** 2)) < 0.15
    assert abs(found.validation_db - decibels(found, truth, HIDDEN)) < 2
    of_means = relative_error(np.broadcast_to(truth.mean(0), SHAPE)[HIDDEN], truth[HIDDEN])
    assert abs(found.means_db - 20 * np.log10(of_means)) < 2


def test_offsets_do_not_pass_for_a_prediction():
    found = fill(1e5 + normal(0, SHAPE), HIDDEN)
    assert found.validation_db < -90
    assert found.status is Status.NO_PREDICTION


def test_one_large_column_of_noise_does_not_condemn_the_rest():
    truth = np.column_stack([1e6 * normal(7, 120), SENSORS[:, 1:]])
    found = fill(truth, HIDDEN)
    assert found.ok
    assert relative_error(found.matrix[:, 1:], truth[:, 1:]) < 0.2


@pytest.mark.long
@pytest.mark.parametrize(("count", "spoil"), [(1, lambda value: 10 * value), (150, lambda _: -999)])
def test_outliers_are_named_and_do_no_harm(count, spoil):
    truth, seen = 10 + SENSORS, 10 + SENSORS
    wild = np.argwhere(~HIDDEN)[100::6][:count]
    seen[tuple(wild.T)] = spoil(seen[tuple(wild.T)])
    found = fill(seen, HIDDEN)
    np.testing.assert_array_equal(found.wild, wild)
    assert f"row {wild[0, 0]}, column {wild[0, 1]}" in found.notes[0]
    assert found.ok
    declared = fill(truth, HIDDEN | (seen != truth))
    assert decibels(found, truth, HIDDEN) < decibels(declared, truth, HIDDEN) + 0.1
    assert abs(found.validation_db - decibels(found, truth, HIDDEN)) < 2


def test_a_heavy_tail_and_a_rare_flag_are_not_wild():
    random = np.random.default_rng(0)
    table = SENSORS + 0.1 * random.standard_t(3, SHAPE)
    table[:, 0] = np.arange(120) % 30 == 0
    assert not len(fill(table, HIDDEN, rank=2, centre="columns", scale="none").wild)


@pytest.mark.long
def test_outages_are_validated_on_whole_stretches():
    """The events are brief, so an outage loses whole ones, where scattered gaps would lose none."""
    time = np.linspace(0, 1, 200)[:, None]
    bumps = np.exp(-(((time - np.linspace(0, 1, 6)) / 0.1) ** 2))
    truth = (bumps + 0.5) @ normal(0, (6, 40)) + 0.05 * normal(1, (200, 40))
    hidden = (np.arange(200)[:, None] - np.random.default_rng(0).integers(200, size=40)) % 200 < 45
    found = fill(truth, hidden, centre="none", scale="none")
    assert "stretches" in found.notes[0]
    # A hidden stretch is a second outage in its column, so the figure errs on the safe side.
    assert -2 < found.validation_db - decibels(found, truth, hidden) < 4


def panel(seed):
    """Forty units with a level and a random drift, over 32 years."""
    random = np.random.default_rng(seed)
    steps = 0.15 * np.cumsum(random.normal(size=(40, 32)), 1) + 2 * random.normal(size=(40, 32))
    return random.normal(120, 25, (40, 1)) * np.linspace(1, 0.6, 32) + np.cumsum(steps, 1)


UNITS, YEARS = np.indices((40, 32))
DROP_OUTS = {
    "together": (UNITS < 10) & (YEARS >= 16),
    "one by one": (UNITS % 2 == 0) & (YEARS >= 10 + UNITS // 2),
    "in no order": (UNITS % 4 == 0) & (YEARS >= 16),
    "among other gaps": ((UNITS % 4 == 0) & (YEARS < 14)) | (np.random.default_rng(0).random((40, 32)) < 0.1),
}


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("gaps", DROP_OUTS)
def test_lines_that_lose_their_ends_are_validated_on_lost_ends(gaps):
    """Stretches among known cells would claim up to 14 dB too much. A dozen lines are a sample of 2 dB."""
    excess = []
    for seed, turn in enumerate([np.asarray, np.transpose] * 2):
        years = np.random.default_rng(seed).permutation(32) if gaps == "in no order" else slice(None)
        truth, hidden = turn(panel(seed)[:, years]), turn(DROP_OUTS[gaps][:, years])
        found = fill(truth, hidden, solver="bayes")
        assert "blocks" in found.notes[0]
        excess += [decibels(found, truth, hidden) - found.validation_db] * found.ok
    assert len(excess) > 2
    assert max(excess) < 6
    assert abs(np.mean(excess)) < 3


@pytest.mark.long
@pytest.mark.extra
def test_the_fill_of_lost_ends_hardly_depends_on_the_seed():
    truth, hidden = panel(7), DROP_OUTS["together"]
    errors = [decibels(fill(truth, hidden, solver="bayes", seed=seed), truth, hidden) for seed in range(4)]
    assert np.ptp(errors) < 3  # a model that is chosen on stretches can miss by 20 dB


@pytest.mark.long
def test_neighbours_that_fail_together_do_not_vouch_for_each_other():
    truth, random = normal(0, (100, 10)), np.random.default_rng(0)
    truth[:, 1], hidden = 1.8 * truth[:, 0], random.random(truth.shape) < 0.03
    hidden[random.random(100) < 0.3, :2] = True
    assert fill(truth, hidden, centre="none", scale="none").status is Status.NO_PREDICTION


def test_a_rough_fit_of_skewed_data_stays_within_their_range():
    truth = np.exp(1.5 * SENSORS)
    found = fill(truth, HIDDEN, rank=2, centre="none", scale="none")
    assert truth[~HIDDEN].min() <= found.matrix.min() <= found.matrix.max() <= truth[~HIDDEN].max()


@pytest.mark.long
@pytest.mark.extra(after=1)
@pytest.mark.parametrize("seed", [1, 3])
def test_skewed_data_are_flagged_or_beat_their_means(seed):
    random = np.random.default_rng(seed)
    truth = np.exp(1.5 * random.normal(size=(100, 2)) @ random.normal(size=(2, 15)) / 2**0.5)
    hidden = random.random(truth.shape) < 0.2
    found, means = (
        fill(truth, hidden, centre="columns", scale="columns"),
        np.nanmean(np.where(hidden, np.nan, truth), 0),
    )
    assert not found.ok or np.linalg.norm((found.matrix - truth)[hidden]) < np.linalg.norm(
        (means - truth)[hidden]
    )


@pytest.mark.long
def test_growth_far_past_the_last_entries_is_flagged_or_as_good_as_claimed():
    random = np.random.default_rng(0)
    truth = random.uniform(1, 2, (20, 1)) * np.exp(np.outer(random.normal(0.1, 0.08, 20), np.arange(15)))
    hidden = np.add.outer(np.arange(20), np.arange(15)) > 21
    found = fill(truth * (1 + 0.01 * normal(0, truth.shape)), hidden)
    assert not found.ok or decibels(found, truth, hidden) < found.validation_db + 4


@pytest.mark.long
def test_columns_that_fail_together_are_hidden_together():
    """Twins share most of their variance, so one would flatter the fill of the other."""
    own = np.tile(normal(0, (400, 6)), 2)
    truth = own + normal(1, (400, 1)) + 0.05 * normal(2, own.shape)
    hidden = np.tile(np.random.default_rng(0).random((400, 6)) < 0.2, 2)
    found = fill(truth, hidden, centre="none", scale="none")
    assert abs(found.validation_db - decibels(found, truth, hidden)) < 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("shared", "status"), [(0, Status.DISCONNECTED), (1, Status.UNDERDETERMINED), (10, Status.OK)]
)
def test_two_batches_are_trusted_only_if_enough_columns_tie_them(shared, status):
    truth, hidden = normal(0, (60, 2)) @ normal(1, (2, 60)), np.ones((60, 60), bool)
    hidden[:30, : 30 + shared] = hidden[30:, 30:] = False
    found = fill(truth + 0.05 * normal(2, truth.shape), hidden, rank=2, centre="none", scale="none")
    assert found.status is status
    assert not found.ok or decibels(found, truth, hidden) < -25


def test_a_line_with_fewer_entries_than_the_rank_is_named():
    hidden = GAPS.copy()
    hidden[7] = np.arange(20) != 3
    with pytest.warns(UserWarning, match="too few"):
        found = fill(EXACT, hidden, rank=2)
    assert found.status is Status.UNDERDETERMINED
    assert "row 7 " in found.notes[-1]


@pytest.mark.long
def test_every_kind_of_input_gives_the_same_fill():
    truth = EXACT * (np.arange(20) != 4)  # stored zeros are observed
    frame = pd.DataFrame(np.where(GAPS, np.nan, truth), [f"r{k}" for k in range(30)]).astype("Float64")
    sparse = scipy.sparse.coo_array((truth[~GAPS], np.nonzero(~GAPS)), truth.shape).tocsc()
    for table in np.ma.array(truth, mask=GAPS), sparse, jax.numpy.where(GAPS, np.nan, truth):
        np.testing.assert_allclose(jaxlr.recover(table).matrix, truth, atol=1e-7)
    pd.testing.assert_frame_equal(jaxlr.recover(frame).matrix, pd.DataFrame(truth, frame.index), atol=1e-7)
    sensing, readings = jaxlr.maps.observed(sparse)
    np.testing.assert_array_equal(sensing.adjoint(readings), np.where(GAPS, 0, truth))
    single = jaxlr.recover(np.float32(np.where(GAPS, -999.9, truth)), missing=-999.9)
    assert (single.matrix.dtype, single.count, len(single.wild)) == (np.float32, (~GAPS).sum(), 0)


@pytest.mark.long
def test_bounds_and_kept_entries_hold_for_the_table_and_for_single_entries():
    found = fill(EXACT, GAPS, rank=2, min=-0.01, max=0.02, keep_observed=True)
    np.testing.assert_array_equal(found.matrix[~GAPS], EXACT[~GAPS])
    assert (found.matrix[GAPS].min(), found.matrix[GAPS].max()) == (-0.01, 0.02)
    np.testing.assert_allclose(found.at(*np.indices(EXACT.shape)), found.matrix)


def test_each_column_has_its_own_bounds_by_order_or_by_label():
    """The empty column must not shift the bounds of those after it."""
    names, limits = [f"c{k}" for k in range(20)], np.linspace(-0.02, 0, 20)
    frame = pd.DataFrame(np.where(GAPS | (np.arange(20) == 3), np.nan, EXACT), columns=names)
    expected = np.where(np.arange(20) == 3, np.nan, np.maximum(EXACT, limits))
    expected[:, 5] = np.minimum(expected[:, 5], 0.01)
    for low, high in (
        (limits, [None] * 5 + [0.01] + [np.nan] * 14),
        (pd.Series(limits, names)[::-1], {"c5": 0.01}),
    ):
        options = {"rank": 2, "solver": "bayes", "skip_empty": True}
        free = jaxlr.recover(frame, **options)
        with warnings.catch_warnings(action="ignore"):  # half of the table lies outside the bounds
            found = jaxlr.recover(frame, **options, min=low, max=high, centre=free.centre, scale=free.scale)
        np.testing.assert_allclose(found.matrix, expected, atol=1e-4)
        np.testing.assert_allclose(found.at(*np.indices(EXACT.shape)), found.matrix)


def test_empty_lines_are_refused_or_stay_empty():
    empty = (np.arange(30) == 2)[:, None] | (np.arange(20) == 9)
    with pytest.raises(ValueError, match=r"row 2 \(counting from 0\) has no observed entry"):
        fill(EXACT, GAPS | empty)
    found = fill(EXACT, GAPS | empty, skip_empty=True)
    np.testing.assert_allclose(found.matrix, np.where(empty, np.nan, EXACT), atol=1e-7)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.DataFrame({"site": ["a", "b"], "x": [1.0, 2.0]}), {}, "column 'site'.*set_index"),
        (scipy.sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1]))), {}, "more than once"),
        ([[1, np.inf], [2, 3]], {}, "inf at row 0, column 1"),
        (np.full((2, 2), np.nan), {}, "no observed entry"),
        (np.ones(4), {}, "shape"),
        (np.ones((2, 2), complex), {"min": 0}, "complex"),
        (np.ones((3, 2)), {"min": [0, 0, 0]}, "min has the shape .* each of the 2 columns"),
        (np.ones((2, 2)), {"min": [0, 5], "max": 3}, "min is 5 and max is 3 in column 1"),
        (np.ones((2, 2)), {"min": pd.Series([5, 0], [1, 0]), "max": 3}, "min is 5 and max is 3 in column 1"),
        (np.ones((2, 2)), {"max": "high"}, "max must be a real number"),
        (pd.DataFrame({"x": [1.0, 2.0]}), {"min": {"y": 0}}, "bound for 'y'"),
        (np.ones((2, 2)), {"centre": "both"}, "centre"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxlr.recover(table, **options)


@pytest.mark.long
def test_a_fixed_rank_on_latencies_claims_what_it_delivers(data_folder):
    truth = np.load(data_folder / "latency_planetlab.npy").astype(float)[:200, :200]
    hidden = np.random.default_rng(0).random(truth.shape) < 0.7
    found = fill(truth, hidden, solver=None, rank=5)
    assert abs(found.validation_db - decibels(found, truth, hidden)) < 2
    assert decibels(found, truth, hidden) < -3.9  # that of column means


def test_heavy_tails_are_validated_on_more_entries():
    def hidden_for(noise):
        truth = low_rank(0, noise.shape, 2) + 0.1 * noise
        found = fill(truth, gaps, rank=2, centre="none", scale="none", keep_wild=True)
        in_all_that_was_seen = 20 * np.log10(
            np.linalg.norm(0.1 * noise[~gaps]) / np.linalg.norm(truth[~gaps])
        )
        assert abs(found.validation_db - in_all_that_was_seen) < 0.5
        return next(int(note.split()[2]) for note in found.notes if note.startswith("Validation hid"))

    gaps, noise = np.random.default_rng(0).random((300, 300)) < 0.4, normal(1, (300, 300))
    assert hidden_for(noise * np.exp(1.2 * normal(2, noise.shape))) > 2 * hidden_for(noise)
