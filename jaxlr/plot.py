"""Figures. Each function returns a Matplotlib `Figure`, made without pyplot, so no display is needed."""

import os
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from jaxlr._core.atomic import atomic_write

__all__ = ["convergence", "reconstruction", "save", "spectrum"]

_FORMATS = ("png", "pdf", "svg")


def check_suffix(path: str | os.PathLike[str]) -> str:
    """The picture format that the path names."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise ValueError(f"{path}: the suffix names the format. End the name with .png, .pdf or .svg.")
    return suffix


def save(figure: Figure, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a .png, .pdf or .svg file, atomically. Only `force` replaces an existing one."""
    suffix = check_suffix(path)
    with atomic_write(path, force=force) as file:
        figure.savefig(file, format=suffix, dpi=110)


def reconstruction(truth: ArrayLike, estimate: ArrayLike, *, title: str = "") -> Figure:
    """The truth and the estimate on one colour scale, and the size of the error on its own."""
    wanted, found = np.asarray(truth), np.asarray(estimate)
    error, suffix = np.abs(found - wanted), ""
    if np.iscomplexobj(wanted) or np.iscomplexobj(found):
        wanted, found, suffix = np.abs(wanted), np.abs(found), " (magnitude)"
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for panel, name, values in zip(panels, ("Truth", "Estimate"), (wanted, found), strict=False):
        image = panel.imshow(values, aspect="auto", vmin=wanted.min(), vmax=wanted.max())
        panel.set(title=name + suffix, xlabel="column")
    figure.colorbar(image, ax=panels[1])
    figure.colorbar(panels[2].imshow(error, aspect="auto", cmap="magma", vmin=0), ax=panels[2])
    panels[2].set(title="|Error|", xlabel="column")
    panels[0].set(ylabel="row")
    panels[0].locator_params(axis="y", integer=True)
    figure.suptitle(title, parse_math=False)
    return figure


def spectrum(singular_values: ArrayLike, *, rank: int | None = None, title: str = "") -> Figure:
    """The singular values on a log scale, with a line after the first `rank`."""
    values = np.asarray(singular_values)
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(1, len(values) + 1), values, marker=".")
    axes.set(xlabel="index", ylabel="singular value", yscale="log" if values.any() else "linear")
    if len(values) > 64:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", integer=True)
    if rank is not None:
        axes.axvline(rank + 0.5, color="C1", linestyle="--", label=f"rank {rank}")
        axes.legend()
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    return figure


def convergence(history: ArrayLike, closed_form_mse: ArrayLike, *, title: str = "") -> Figure:
    """How each start's MSE, (starts, steps) as from `optimize.verify_design`, nears the closed form."""
    errors = np.asarray(history)
    gaps = np.abs(errors / np.asarray(closed_form_mse) - 1)
    moving = np.flatnonzero((np.abs(np.diff(errors)) > 0).any(axis=0))
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for start, gap in enumerate(gaps[:, : moving.max(initial=0) + 2], 1):
        axes.semilogy(np.maximum(gap, np.finfo(errors.dtype).eps), label=f"start {start}")
    axes.set(xlabel="step", ylabel="|optimised MSE / closed form - 1|", title=title)
    if len(gaps) <= 8:
        axes.legend()
    axes.grid(alpha=0.3)
    return figure
