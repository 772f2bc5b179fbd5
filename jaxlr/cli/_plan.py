"""`jaxlr plan`: the plan for a size and an SNR, and what more rounds would gain."""

import argparse
from typing import Any

from jaxlr._core.checks import as_array, as_positive
from jaxlr._core.defaults import TYPICAL_SNR_DB, default_power
from jaxlr._core.printing import table
from jaxlr.adaptive._plan import SPARE_PILOTS, Plan, plan
from jaxlr.cli._report import Report, if_default, share_of_entries
from jaxlr.metrics import in_decibels

_DEFAULT_RANK = "rank {} is only a default. Give --rank, or use `jaxlr sense`, which needs none."


def _ratio(flag: str, level: float) -> float:
    if not abs(float(as_array(flag, level))) <= 300:
        raise ValueError(f"{flag} is in dB, from -300 to 300, got {level:g}.")
    return float(10 ** (level / 10))


def _plan_within_the_entries(settings: dict[str, Any]) -> Plan:
    """Only --budget lets a plan take more measurements than there are entries."""
    best = plan(**settings)
    entries = best.shape[0] * best.shape[1]
    if settings["budget"] is not None or best.count <= entries:
        return best
    capped: dict[str, Any] = settings | {"budget": entries}
    try:
        return plan(**capped)
    except ValueError:
        raise ValueError(
            f"this takes {best.count} measurements, more than the matrix's {entries} entries. Allow that "
            f"with --budget {best.count}, or ask for less with --target or --method."
        ) from None


def _schedule(best: Plan) -> str:
    steps = ", ".join(f"{rows} x {columns}" for rows, columns in best.schedule)
    return f"{steps} (rows x columns measured so far, in {best.rounds} rounds)"


def _more_rounds(best: Plan, settings: dict[str, Any]) -> tuple[dict[str, Any] | None, str]:
    """The shortest staircase that gains about as much as any, unless the plan has no limit on its rounds."""
    if best.schedule and settings["rounds"] is None:
        return None, ""
    budget = best.count if settings["target_nmse"] is not None else settings["budget"] or best.count
    freed: dict[str, Any] = settings | {
        "method": "staircase",
        "rounds": None,
        "target_nmse": None,
        "budget": budget,
    }
    longest = plan(**freed)
    most = in_decibels(best.predicted_nmse) - in_decibels(longest.predicted_nmse)
    if not most >= 0.1:
        return None, "More rounds would gain under 0.1 dB."
    enough = longest.predicted_nmse * 10 ** (min(0.2, most / 10) / 10)
    del freed["rounds"]
    shorter = (plan(**freed, rounds=rounds) for rounds in range(2, longest.rounds))
    other = next((other for other in shorter if other.predicted_nmse <= enough), longest)
    predicted = in_decibels(other.predicted_nmse)
    gain, flags = in_decibels(best.predicted_nmse) - predicted, f"--rounds {other.rounds}"
    if other.rounds <= 3 or settings["method"]:
        flags = f"--method staircase {flags}"
    return (
        {"rounds": other.rounds, "count": other.count, "predicted_nmse_db": predicted},
        f"A staircase of {other.rounds} rounds would gain {gain:.1f} dB: {predicted:.1f} dB from "
        f"{other.count} measurements ({flags}).",
    )


def run(options: argparse.Namespace) -> Report:
    rows, columns = options.shape
    signal = float(
        max(options.rank, 1) if options.signal is None else as_positive("--signal", options.signal)
    )
    noise = signal / _ratio("--snr", TYPICAL_SNR_DB if options.snr is None else options.snr)
    settings = {
        "shape": options.shape,
        "rank": options.rank,
        "signal": signal,
        "noise": noise if options.noise is None else options.noise,
        "power": default_power(options.shape) if options.power is None else options.power,
        "budget": options.budget,
        "target_nmse": None if options.target is None else _ratio("--target", options.target),
        "method": options.method,
        "rounds": options.rounds,
        "dtype": "complex" if options.complex else "float",
    }
    notes = [] if "--rank" in options.given else [_DEFAULT_RANK.format(options.rank)]
    try:
        best = _plan_within_the_entries(settings)
    except ValueError as error:
        raise ValueError(" Note that ".join([str(error), *notes])) from None
    findings = {
        name: getattr(best, name)
        for name in ("method", "pilots", "split", "count", "power", "predicted_mse", "rounds", "schedule")
    }
    predicted, bound = in_decibels(best.predicted_nmse), in_decibels(best.floor_nmse)
    findings |= {"predicted_nmse_db": predicted, "floor_db": bound}
    snr = -in_decibels(settings["noise"] / signal)
    level = if_default(options, "--snr", "--noise")
    first = "initial block" if best.schedule else "pilots"
    lines = table(
        [
            ("matrix", f"{rows} x {columns}{if_default(options, '--shape')}"),
            ("signal", f"mean |entry|^2 {signal:g}{if_default(options, '--signal')}"),
            ("rank", f"{best.rank}{if_default(options, '--rank')}"),
            ("SNR", f"{snr:.1f} dB, noise variance {settings['noise']:.4g}{level}"),
            ("method", best.method),
            ("schedule", _schedule(best)) if best.schedule else ("pilots", best.pilots),
            (
                "split",
                f"{best.split:.3f} of the power {best.power:g} goes to the {first}",
            ),
            ("count", share_of_entries(best.count, best.shape)),
            (
                "NMSE",
                f"{predicted:.1f} dB predicted; the Cramér-Rao bound (unbiased) is {bound:.1f} dB",
            ),
        ]
    )
    findings["more_rounds"], gain = _more_rounds(best, settings)
    lines += ["", gain] if gain else []
    if best.pilots < min(best.rank + SPARE_PILOTS, columns) or snr < 15:
        notes.insert(0, "with fewer than rank + 3 pilots, or at low SNR, the prediction is rough.")
    return Report(settings, findings, lines, notes)
