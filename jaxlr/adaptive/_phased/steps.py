"""Two-step and three-step on phase shifters: the same steps, with beams that are rounded knowingly."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr._core.basis import padded_basis
from jaxlr._core.compiling import quick_jit
from jaxlr._core.estimate import Factored
from jaxlr._core.precision import at_precision
from jaxlr._core.status import Status, first_fault
from jaxlr._inference import thresholds
from jaxlr._inference.blocks import Block, Measurements, Noise
from jaxlr._inference.fit import fit, residual_status
from jaxlr._inference.spectrum import FirstRound
from jaxlr._linalg import divide, hermitian, left_singular, magnitude, matmul, sqrt, squared
from jaxlr.adaptive._phased.known import leakage, unmixing
from jaxlr.adaptive._phased.sweeps import Codebooks, Sweep, sweep
from jaxlr.adaptive._result import AdaptiveEstimate
from jaxlr.adaptive._steps.pilots import Piloted
from jaxlr.adaptive._steps.query import at_precision_of
from jaxlr.adaptive._steps.subspace import conclude, from_columns, from_pilots
from jaxlr.beams._align import align, aligned_combiners
from jaxlr.maps._frames import Frame, Selection, Span, Vectors


class Phased(Piloted):
    """Works on Z of `sweeps`: its pilots, `combiners`^H Z on the `others`, and in step 3 Z `precoders`."""

    codebooks: Any = None
    combiners: Any = None
    precoders: Any = None
    third: Any = None

    def checked(self) -> Self:
        if self.columns is not None:
            raise ValueError(
                "phase shifters cannot measure single columns; give pilots as a number of beams."
            )
        if self.settings.denoise is not None:
            raise ValueError("with hardware, the final fit does the denoising; leave denoise out.")
        return self

    def design(self, step: int) -> Sweep:
        return (_design_pilots, _design_others, _design_rows)[step - 1](self)

    def absorb(self, step: int, query: Any, measurements: Array) -> Self:
        if step == 1:
            found = self.absorb_pilots(query, measurements)
            return found._replace(codebooks=at_precision_of(_codebooks(self), measurements))
        if step == 2:
            return self.absorb_second(query, measurements)._replace(combiners=query.left.vectors)
        return self._replace(precoders=query.right.vectors, third=query.decode(measurements, self.second))

    def estimate(self) -> AdaptiveEstimate:
        return _assemble(self)


class PhasedTwoStep(Phased):
    name: ClassVar[str] = "two-step"


class PhasedThreeStep(Phased):
    name: ClassVar[str] = "three-step"
    steps: ClassVar[int] = 3


@jax.jit
def _codebooks(policy: Phased) -> Codebooks:
    return Codebooks.draw(policy.key, policy.spec.hardware, policy.spec.shape, policy.spec.precision)


@jax.jit
def _design_pilots(policy: Phased) -> Sweep:
    codebooks, count = _codebooks(policy), policy.settings.pilots
    share = policy.power if policy.split is None else policy.power * policy.split
    frame = Selection(policy.spec.shape[1], jnp.arange(count, dtype=jnp.int32))
    return codebooks.whole(codebooks.precoders[:, :count], at_precision(share, policy.spec.precision), frame)


def _later_powers(policy: Phased) -> tuple[Array, Array]:
    """Those of steps 2 and 3, each by the root of what it must learn times what that costs."""
    power, hardware, (rows, columns) = policy.later_power, policy.spec.hardware, policy.spec.shape
    if policy.steps == 2:
        return power, 0 * power
    rank = jnp.maximum(policy.subspace.rank, 1)
    idle = (hardware._filling(rank) / rank if hardware.noise_before_combiner else jnp.ones(())).astype(
        power.dtype
    )
    second = (columns - policy.settings.pilots) * jnp.sqrt(idle)
    return power * second / (second + rows), power * rows / (second + rows)


@jax.jit
def _design_others(policy: Phased) -> Sweep:
    subspace, codebooks, count = policy.subspace, policy.codebooks, policy.settings.pilots
    width = policy.spec.shape[1]
    basis = padded_basis(codebooks.to_antennas(subspace.basis), subspace.rank)
    combiners = aligned_combiners(policy.spec.hardware, basis, subspace.rank)
    others = Selection(width, jnp.arange(count, width, dtype=jnp.int32))
    precoders, power = codebooks.precoders[:, count:], _later_powers(policy)[0]
    asked = sweep(policy.spec.hardware, combiners, precoders, power, others)
    return asked._replace(left=Vectors(len(basis), codebooks.on_beams(asked.left.columns(basis.dtype))))


@jax.jit
def _design_rows(policy: Phased) -> Sweep:
    subspace, codebooks = policy.subspace, policy.codebooks
    seen = jnp.hstack([matmul(hermitian(policy.combiners), subspace.pilots.values), policy.second.values])
    rows = matmul(hermitian(subspace.basis), policy.combiners, seen / magnitude(seen), codebooks.unprecode)
    count = 0 if policy.split is None else len(rows)
    precoders = align(
        policy.spec.hardware, padded_basis(hermitian(rows), subspace.rank), count, subspace.rank
    )
    right = Vectors(len(precoders), matmul(codebooks.unprecode, precoders))
    return codebooks.whole(precoders, _later_powers(policy)[1], right)


@quick_jit
def _assemble(policy: Phased) -> AdaptiveEstimate:
    """The fit, with what the pilots may not have shown.

    Beams of a few phases can all be blind to one direction, and so can those that are designed from them.
    If the pilots show fewer directions than the rank allows, the measurements cannot rule that out.
    """
    found, subspace, settings = _fitted(policy), policy.subspace, policy.settings
    is_short = settings.rank is None or (settings.rank > 0 and subspace.is_buried())
    is_coarse = is_short & (policy.codebooks.share_alike(settings.pilots) > thresholds.ALIKE_ANTENNAS)
    return found._replace(code=first_fault((found.code != 0, found.code), (is_coarse, Status.COARSE_PILOTS)))


def _fitted(policy: Phased) -> AdaptiveEstimate:
    subspace, codebooks, second = policy.subspace, policy.codebooks, policy.second
    if second is None or subspace.basis.shape[1] == 0:
        plain = from_pilots(subspace) if second is None else from_columns(subspace, policy.others, second)
        found = codebooks.restore(plain)
        return plain._replace(left=found.left, right=found.right)

    rounds = [subspace.pilots, second] + ([] if policy.third is None else [policy.third])
    scale = magnitude(jnp.concatenate([each.values.ravel() for each in rounds]))
    # Variances are those of a pilot entry. Where the noise is unknown and nothing is spare, they are NaN.
    variance = subspace.noise * rounds[0].inflation / scale / scale
    first = FirstRound(subspace.shown.residual / scale / scale, subspace.shown.freedom, subspace.doubt != 0)
    noise = Noise(jnp.nan_to_num(variance), jnp.nan_to_num(subspace.excess / scale / scale))
    measurements, start = _measurements(policy, scale), _start(policy, scale, noise.variance)
    rank = None if subspace.active is None else subspace.rank
    found = fit(measurements, start, noise, rank=rank)

    mean, errors = found.posterior.mean(), found.posterior.errors()
    unit, (left_gain, right_gain) = scale + 0 * subspace.noise, codebooks.noise_gains()
    inside, outside = (
        (unit * sqrt(error)) ** 2 for error in (right_gain * errors.inside, left_gain * errors.outside)
    )
    code = residual_status(found, first)
    subspace = subspace._replace(
        doubt=first_fault((subspace.doubt != 0, subspace.doubt), (code == Status.RANK_TOO_LOW.value, code))
    )
    missed = jnp.zeros_like(inside)
    if policy.third is None:  # nothing corrects the column space, and what it misses leaks in
        undo = unmixing(subspace.basis, policy.combiners)
        inside += outside * leakage(undo, policy.combiners, subspace.rank)
        missed = _missed(policy, undo)
    restored = codebooks.restore(mean._replace(right=scale * mean.right))
    return conclude(
        subspace, rounds[-1], restored, inside, outside, missed, code == Status.CONTRADICTED.value
    )


def _measurements(policy: Phased, scale: Array) -> Measurements:
    """The rounds as blocks of Z."""
    shape, count, pilots = policy.spec.shape, policy.settings.pilots, policy.subspace.pilots

    rows, is_used = Frame(shape[0]), jnp.any(policy.combiners != 0, axis=0)[:, None]
    rounds: list[Any] = [
        (rows, Span(shape[1], 0, count), pilots, jnp.asarray(True)),
        (Vectors(shape[0], policy.combiners), Span(shape[1], count, shape[1]), policy.second, is_used),
    ]
    if policy.third is not None:
        rounds.append(
            (rows, Vectors(shape[1], policy.precoders), policy.third, jnp.any(policy.precoders != 0, 0)[None])
        )
    blocks = [
        Block(left, right, own.values / scale, divide(pilots.inflation, own.inflation).reshape(1, 1), mask)
        for left, right, own, mask in rounds
    ]
    taken = sum(jnp.sum(jnp.broadcast_to(block.mask, block.values.shape)) for block in blocks)
    return Measurements(shape, blocks, taken, policy.spec.noise, [[0], [0, count % shape[1]]])


def _start(policy: Phased, scale: Array, variance: Array) -> Factored:
    """The column space of all the whole columns, and the LMMSE estimate of every column in it."""
    subspace, pilots, third = policy.subspace, policy.subspace.pilots, policy.third
    whole = pilots.values / scale
    if third is not None:
        whole = jnp.hstack([whole, third.values / scale * sqrt(divide(pilots.inflation, third.inflation))])
    width = subspace.basis.shape[1]
    basis = jnp.where(jnp.arange(width)[None, :] < subspace.rank, left_singular(whole)[0][:, :width], 0)
    on_pilots = matmul(hermitian(basis), pilots.values / scale)
    priors = jnp.mean(squared(on_pilots), axis=1)
    ridge = divide(variance * divide(policy.second.inflation, pilots.inflation), priors)
    on_others = matmul(unmixing(basis, policy.combiners, ridge), policy.second.values / scale)
    return Factored(basis, jnp.hstack([on_pilots, on_others]))


def _missed(policy: Phased, undo: Array) -> Array:
    """The energy of a direction that step 2 shows clearly, though the pilots' last one is noise.

    A beam that is aligned with noise catches one part in M - r of it.
    """
    subspace, second = policy.subspace, policy.second
    (rows, count), others = subspace.pilots.values.shape, second.values.shape[1]
    noise = subspace.noise * second.inflation * others * jnp.sum(squared(undo), axis=1)
    excess = jnp.sum(squared(matmul(undo, second.values)), axis=1) - 2 * noise
    is_unlike = divide(excess * count, subspace.values**2 * others) > thresholds.UNLIKE_PILOTS
    return jnp.where(subspace.is_buried() & is_unlike[-1], excess[-1] * (rows - subspace.rank), 0)
