"""Why a result is, or is not, to be trusted."""

import enum
import warnings
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxlr._core.checks import is_concrete
from jaxlr._core.printing import in_words


class Status(enum.IntEnum):
    """The outcome of a method. Printing one gives the cause and the remedy.

    Under a trace or in a batch, `result.status` is an integer array of these codes; `Status(int(code))`
    turns one back.
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_, member.message = code, message
        return member

    def __str__(self) -> str:
        return self.message

    def __format__(self, spec: str) -> str:
        return format(self.message, spec)

    OK = 0, "ok"
    NOT_FINITE = 1, "the data or the map holds NaN or infinity, or overflowed; remove or rescale those values"
    BAD_NOISE = 2, "the noise is not a variance >= 0, positive variances or a positive definite covariance"
    BAD_POWER = 3, "the power must be positive and finite, and the split between 0 and 1"
    BAD_BASIS = 4, "the basis is rank-deficient or not finite; drop its dependent columns"
    BAD_PILOTS = 5, "the pilot columns repeat or are out of range; give distinct columns of the matrix"
    BAD_WEIGHT = 6, "a weight, prior or singular value is negative, out of order or not finite; correct it"
    UNDERDETERMINED = 7, "too few independent measurements for this rank; measure more, or lower the rank"
    UNOBSERVED = 8, "a row or column has no observed entry; observe it, or remove it"
    DISCONNECTED = 9, "the observed entries form disconnected blocks; link them, or recover each apart"
    NOT_CONVERGED = 10, "the iteration did not converge; raise max_steps, measure more, or lower the rank"
    RANK_FILLS_PILOTS = (
        11,
        "the estimated rank fills the pilots and may be too low; measure more, or check the noise",
    )
    RANK_TOO_LOW = 12, "the residual exceeds the noise: the rank is too low, or the noise is understated"
    POOR_FIT = 13, "the residual far exceeds the noise; raise the rank or the noise, or measure more"
    RANK_UNCLEAR = (
        14,
        "no clear gap tells the noise from a higher rank; give the noise, or measure more pilots",
    )
    STALLED = 15, "the iteration stalled short of a best fit; lower tolerance, or use gauss_newton"
    RUNAWAY = (
        16,
        "part of the fit has grown where the measurements do not see it; lower the rank, or measure more",
    )
    NOT_NOISE = 17, "the residual does not look like noise; give the noise, raise the rank, or measure more"
    UNCONFIRMED = (
        18,
        "too few measurements are spare to rule out a wrong fit; give the noise, or measure more",
    )
    PILOTS_MISSED = 19, "the pilots missed a direction of the matrix; use mixed=True, or measure more pilots"
    BAD_GRADIENT = 20, "the search met a gradient that is NaN or infinite; make the objective smooth there"
    CONTRADICTED = (
        21,
        "the rounds disagree: the rank or the stated noise is too low, or the gain or the matrix changed",
    )
    UNFINISHED = 22, "part of the matrix has not been measured yet; go on with the run"
    RANK_FILLS_FACTORS = 23, "the solution's rank reaches max_rank; raise max_rank, or the weight"
    NO_PREDICTION = (
        24,
        "held-out measurements are predicted no better than by a mean; the rank is wrong, or not low",
    )
    COARSE_PILOTS = (
        25,
        "so few pilot beams may have missed a direction; measure more pilots, or lower the rank",
    )
    NOT_REPEATABLE = (
        26,
        "repeated measurements differ beyond the noise: it is understated, or the instrument clips or drifts",
    )
    FAILED_CHECK = 27, "the check measurements show an error that the others hide; look at the instrument"
    UNCHECKED = 28, "nothing shows how much of the matrix is left out; keep the checks, or raise the budget"
    BURIED = 29, "the estimate is mostly noise, and may be worse than zero; raise the power, or use sense"
    SATURATED = 30, "several measurements sit at one largest value; the instrument clips, so lower the power"
    OUTLIER = (
        31,
        "one measurement dwarfs all the others together; if it is a glitch, measure that round again",
    )
    FADED = 32, "most of the energy has left the earlier subspace; sense the matrix afresh, or use validate"
    PRIOR_REFUTED = (
        33,
        "the measurements are too large for the prior and the noise; fit it again, or use sense",
    )
    LOST = 34, "the tracker has not found most of the matrix; if that lasts, raise the budget or the power"
    SILENT = 35, "a whole round measured exactly zero, which noise cannot give; look at the instrument"


def first_fault(*faults: tuple[Array | bool, Status | Array]) -> Array:
    """The code of the first (condition, status) whose condition holds, or OK."""
    code = jnp.int32(Status.OK)
    for condition, status in reversed(faults):
        code = jnp.where(condition, jnp.int32(status), code)
    return code


def is_bad_input(code: Array) -> Array:
    return (code >= Status.NOT_FINITE.value) & (code <= Status.BAD_WEIGHT.value)


def nan_on_error(code: Array, array: Array) -> Array:
    """NaN in place of a value computed from bad input, so that it cannot pass for an answer."""
    return jnp.where(is_bad_input(code), jnp.nan, array)


class Checked:
    """Gives `ok` and `status` to a result that has a `code`."""

    code: Array

    @property
    def ok(self) -> Array:
        """Whether the result is to be trusted."""
        return self.code == Status.OK.value

    @property
    def status(self) -> Any:
        """A `Status`; under a trace or in a batch, an array of its codes."""
        return Status(int(self.code)) if is_concrete(self.code) and jnp.ndim(self.code) == 0 else self.code

    def _headlines(self) -> dict[str, str | None]:
        return {"status": in_words(Status, self.code), "code": None}


def warn_unless_ok(result: Checked, stacklevel: int, detail: str = "") -> None:
    """Warn of a bad status outside a trace. `stacklevel` counts from the caller, as in `warnings.warn`."""
    if is_concrete(result.code) and result.status is not Status.OK:
        warnings.warn(f"jaxlr: {detail}{result.status}", stacklevel=stacklevel + 1)
