"""The results of `monte_carlo` and `sweep`, to and from what files hold."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxlr._experiments.swept import STATISTICS, Sweep, gather, storable
from jaxlr.montecarlo import Summary
from jaxlr.montecarlo._checkpoint import key_of, stored_runs
from jaxlr.montecarlo._outputs import names_of, structure_from

# These names are the format.
_KINDS: dict[str, tuple[Any, str]] = {
    "summary": (Summary, "nonfinite seconds trials batch_size device"),
    "sweep": (Sweep, "over nonfinite trials done seconds device"),
}


def to_record(result: Sweep | Summary) -> dict[str, Any]:
    """Plain values, with each statistic as a list of arrays in the order of the `outputs`."""
    kind = "sweep" if isinstance(result, Sweep) else "summary"
    statistics = {name: list(map(storable, jax.tree.leaves(getattr(result, name)))) for name in STATISTICS}
    others = {name: getattr(result, name) for name in _KINDS[kind][1].split()}
    return {"kind": kind, "outputs": names_of(result.mean)} | statistics | others


def from_record(record: dict[str, Any]) -> Sweep | Summary:
    """Undo `to_record`."""
    (kind, others), arrange = _KINDS[record["kind"]], structure_from(record["outputs"])
    statistics = {name: arrange([array[()] for array in record[name]]) for name in STATISTICS}
    return kind(**statistics, **{name: record[name] for name in others.split()})


def from_checkpoint(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Sweep | Summary:
    """The trials that had run when a checkpoint was last saved."""
    runs = stored_runs(header, arrays)
    if "over" not in header:
        return runs[key_of({})]
    over = {
        name: [tuple(label) if isinstance(label, list) else label for label in labels]
        for name, labels in header["over"].items()
    }
    points = (dict(zip(over, labels, strict=True)) for labels in itertools.product(*over.values()))
    return gather(
        over, [runs.get(key_of(point)) for point in points], header["runs"][0]["settings"]["trials"]
    )
