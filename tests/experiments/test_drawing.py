"""What a figure shows, read back from Matplotlib and from its pixels."""

import jax
import numpy as np
import pytest
import scipy.stats
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb

from jaxlr import sweep
from jaxlr._core.methods import METHODS

KEY, NOISES = jax.random.key(0), [1, 0.01, 0.1]


def with_methods(*names, slope=1):
    return sweep(
        lambda key, noise: dict.fromkeys(names, noise**slope * (1 + jax.random.uniform(key))),
        KEY,
        20,
        {"noise": NOISES},
    )


def lines_of(figure):
    return {bars.get_label(): bars.lines[0] for bars in figure.axes[0].containers}


def test_a_curve_is_the_mean_in_decibels_with_its_95_percent_interval():
    swept = with_methods("a")
    (ax,) = swept.plot().axes
    line, _, (bars,) = ax.containers[0]
    values = swept.values["a"][np.argsort(NOISES)]
    np.testing.assert_allclose(line.get_xydata().T, [sorted(NOISES), 10 * np.log10(values.mean(axis=1))])
    expected = [scipy.stats.ttest_1samp(row, 0).confidence_interval(0.95) for row in values]
    np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], 10 * np.log10(expected))
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "noise", "mean a (dB)")


def test_a_method_keeps_its_colour_however_it_is_spelled_and_whatever_is_beside_it():
    first = lines_of(with_methods("two-step", "nuclear-norm", "mine").plot())
    second = lines_of(with_methods("NNM", "mine", "staircase", "two_step").plot())
    for here, there in (("two-step", "two_step"), ("nuclear-norm", "NNM"), ("mine", "mine")):
        assert first[here].get_color() == second[there].get_color()
    every = lines_of(with_methods(*METHODS, *"abcdefghij").plot())
    assert len({to_hex(line.get_color()) for line in every.values()}) == len(METHODS) + 10


@pytest.mark.parametrize("slope", [0, 1])
def test_equal_curves_all_show_between_their_markers(slope):
    figure = with_methods("gauss-newton", "irls", "altmin", "mine", slope=slope).plot()
    figure.set_dpi(200)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[:, :, :3] / 255
    for line in lines_of(figure).values():
        (left, _), (right, _) = figure.axes[0].transData.transform(line.get_xydata()[:2])
        column = pixels[:, int(left + 0.4 * (right - left))]
        assert (abs(column - to_rgb(line.get_color())).max(axis=1) < 0.05).any(), line


def test_other_settings_give_curves_and_flags_are_left_out():
    over = {"method": ["svp", "niht"], "pilots": [6, 9], "noise": NOISES}
    swept = sweep(lambda key, method, pilots, noise: {"error": noise / pilots, "ok": noise > 0}, KEY, 2, over)
    lines = lines_of(swept.plot("noise"))
    assert list(lines) == ["svp, pilots = 6", "svp, pilots = 9", "niht, pilots = 6", "niht, pilots = 9"]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines.values()}) == 4
    np.testing.assert_allclose(lines["niht, pilots = 9"].get_ydata(), 10 * np.log10(np.sort(NOISES) / 9))
    assert next(iter(lines_of(swept.plot("method", "ok", db=False)).values())).get_ydata().tolist() == [1, 1]


def test_what_cannot_be_drawn_is_named():
    swept = sweep(lambda key, level: level, KEY, 2, {"level": [-3.0, 1]})
    for options, message in (
        ({}, "db=False"),
        ({"x": "noise"}, "one of level"),
        ({"output": "a"}, "output must"),
    ):
        with pytest.raises(ValueError, match=message):
            swept.plot(**options)


def test_a_second_sweep_on_the_same_axes_is_told_apart():
    first, second = (sweep(lambda key, x: x + 1, KEY, 2, {"x": xs}) for xs in (NOISES, [0, 0.5]))
    figure = second.plot(ax=first.plot().axes[0], label="later")
    assert len({line.get_color() for line in lines_of(figure).values()}) == 2
    assert "later" in lines_of(figure)
    assert figure.axes[0].get_xscale() == "linear"
