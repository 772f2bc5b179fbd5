"""Every command's flags."""

import argparse
from pathlib import Path
from typing import Any

from jaxlr._core.defaults import PAPER_RANK, PAPER_SHAPE
from jaxlr._core.methods import (
    DEFAULT_METHODS,
    DEFAULT_ON_A_SEQUENCE,
    DEFAULT_ON_HARDWARE,
    FITS,
    METHODS,
    ON_A_STACK,
    PLANNED,
    UNIT_CHOICES,
    WITH_A_PRIOR,
)
from jaxlr.cli import _values

COMPARE_OUTPUTS = ("compare.csv", "compare.json", "compare.png")
HARDWARE_FLAGS = ("phase_bits", "chains", "noise_before_combiner")
MAP_FORMATS = ("mat", "csv", "npy")
COVARIANCES = ("white", "diagonal", "ar1", "random")
_ROWS, _RANK, VERIFY_COLUMNS, VERIFY_COUNT = 8, 3, 6, 8
RECOVER_SWITCHES = {
    "keep_observed": "fill FILE's missing entries and change nothing else",
    "keep_wild": "fit every entry, however far it is from the rest",
    "skip_empty": "leave rows and columns with no entry empty",
}


FILE_FLAGS: dict[str, dict[str, Any]] = {
    "variable": {"metavar": "NAME", "help": "the array or sheet to take from a file with several"},
    "row_axes": {
        "type": _values.axes,
        "metavar": "0,1",
        "help": "the axes of a 3-D or larger array that form the rows",
    },
    "absent": {"choices": ["zero", "missing"], "help": "what a sparse file's unlisted entries are"},
    "delimiter": {"metavar": "CHAR", "help": "a character, tab or space"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal point or comma"},
    "encoding": {"metavar": "CODEC", "help": "such as cp1251"},
    "header_rows": {"type": int, "metavar": "N", "help": "rows above the data"},
    "label_columns": {"type": int, "metavar": "N", "help": "columns to the left of the data"},
    "blank_rows": {"choices": ["skip", "missing"], "help": "what an empty row is"},
}


def _compare(parser: argparse.ArgumentParser) -> None:
    """How well could a matrix be sensed with this many measurements, at this SNR?"""
    parser.add_argument("file", nargs="?", metavar="FILE", help="the matrix (default: the paper's setting)")
    parser.add_argument("--rank", type=int, metavar="R", help="default: from the singular values")
    parser.add_argument(
        "--snr",
        type=_values.one_or_more(float),
        metavar="DB",
        help="mean |entry|^2 over noise variance (default 20); 0,10,20 gives curves",
    )
    parser.add_argument(
        "--budget",
        type=_values.one_or_more(int),
        metavar="COUNT",
        help="measurements (default: from the planner); 450,500,550 gives curves",
    )
    parser.add_argument("--power", type=float, metavar="P", help="of all measurements together (default 2MN)")
    _add_past(parser, "for sense, lmmse and least-squares; with no FILE, its last quarter is sensed")
    _add_stack(
        parser, "stack", "in place of FILE, a 3-D array of subcarriers, all seen through the same beams"
    )
    _add_stack(parser, "sequence", "in place of FILE, a 3-D array of frames: compare the error against time")
    parser.add_argument(
        "--methods",
        type=_values.methods,
        metavar="A,B",
        help=f"all, or some of {', '.join(METHODS)} (default: {', '.join(DEFAULT_METHODS)}; on phase "
        f"shifters, {', '.join(DEFAULT_ON_HARDWARE)}; with --past, {' and '.join(WITH_A_PRIOR)} too; "
        f"with --sequence, {', '.join(DEFAULT_ON_A_SEQUENCE)}; with --stack, {', '.join(ON_A_STACK)})",
    )
    parser.add_argument(
        "--trials", type=int, metavar="T", help="default: up to 1000, fewer for costly methods"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"write {', '.join(COMPARE_OUTPUTS)} here")
    _add_seed(parser)
    _add_force(parser)
    _add_arrays(parser, "for sense and OMP; with no FILE they set the size (default 32,128)")
    _add_hardware(parser)
    _add_file_flags(parser)


def _plan(parser: argparse.ArgumentParser) -> None:
    """Choose the method, its pilots or rounds and the power split, and predict the error."""
    parser.add_argument(
        "--shape",
        type=_values.shape,
        default=PAPER_SHAPE,
        metavar="MxN",
        help="default {}x{}".format(*PAPER_SHAPE),
    )
    parser.add_argument("--rank", type=int, default=PAPER_RANK, metavar="R", help=f"default {PAPER_RANK}")
    level = parser.add_mutually_exclusive_group()
    level.add_argument(
        "--snr", type=float, metavar="DB", help="mean |entry|^2 over noise variance (default 20)"
    )
    level.add_argument("--noise", type=float, metavar="VARIANCE", help="per measurement, in place of --snr")
    parser.add_argument("--signal", type=float, metavar="LEVEL", help="mean |entry|^2 (default: the rank)")
    parser.add_argument("--power", type=float, metavar="P", help="of all measurements together (default 2MN)")
    parser.add_argument(
        "--budget", type=int, metavar="COUNT", help="the most measurements to take (default MN)"
    )
    parser.add_argument(
        "--target", type=float, metavar="DB", help="reach this NMSE with the fewest measurements"
    )
    parser.add_argument("--method", choices=PLANNED, help="default: the best that the rounds allow")
    parser.add_argument(
        "--rounds", type=int, metavar="K", help="of feedback, at most (default 3); more admit staircase"
    )
    parser.add_argument("--complex", action="store_true", help="the matrix is complex")


def _inspect(parser: argparse.ArgumentParser) -> None:
    """Describe a matrix file: its missing entries and singular values, and what to run on it next."""
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--budget", type=int, metavar="COUNT", help="the measurements that you can afford")
    parser.add_argument(
        "--out", metavar="PICTURE", help="plot the singular values to a .png, .pdf or .svg file"
    )
    _add_force(parser)
    _add_file_flags(parser)


def _recover(parser: argparse.ArgumentParser) -> None:
    """Recover a matrix from a file with missing entries, or from a map and its measurements."""
    add, either = parser.add_argument, argparse.BooleanOptionalAction
    add("file", nargs="?", metavar="FILE", help="a matrix whose missing entries are empty or NaN")
    add("--triples", action=either, help="FILE lists a row, a column and a value on each line")
    add(
        "--columns",
        metavar="ROW,COLUMN,VALUE",
        help="those three columns of such a list, by their headings or their numbers from 1",
    )
    add(
        "--missing",
        action="append",
        metavar="VALUE",
        help="a code for a missing entry, such as -999; may be repeated",
    )
    add("--map", metavar="FILE", help="in place of FILE: S, p x MN, acting on stacked columns")
    add("--readings", metavar="FILE", help="its p measurements; FILE.mat:NAME picks a variable")
    add("--shape", type=_values.shape, metavar="MxN", help="of the matrix that the map measures")
    add("--out", metavar="FILE", help="write the estimate to a .npy, .mat or .csv file")
    add("--wanted", metavar="FILE", help="a row and a column on each line: --out lists only these, as .csv")
    add("--factors", metavar="FILE", help="write the factors left and right to a .npz or .mat file")
    add(
        "--min",
        type=_values.one_or_more(float, may_skip=True),
        metavar="VALUE",
        help="the least value of the fill; 0,,5 is one for each column",
    )
    add(
        "--max",
        type=_values.one_or_more(float, may_skip=True),
        metavar="VALUE",
        help="the greatest, likewise",
    )
    for name, text in RECOVER_SWITCHES.items():
        add("--" + name.replace("_", "-"), action="store_true", help=text)
    add("--progress", action=either, help="default: on a terminal, once it takes a while")
    add("--noise", metavar="VARIANCE", help="a number, or a file of variances or a covariance")
    add("--max-steps", type=int, metavar="N", help="the solver's limit on iterations")
    _add_seed(parser)
    _add_force(parser)
    add = parser.add_argument_group("chosen on held-out entries, unless given").add_argument
    add("--rank", type=int, metavar="R", help="apart from any offsets")
    add("--solver", choices=FITS)
    add("--weight", type=float, help="of the nuclear norm")
    add(
        "--centre",
        "--center",
        choices=UNIT_CHOICES,
        default="auto",
        help="give each row or each column an offset",
    )
    add("--scale", choices=UNIT_CHOICES, default="auto", help="divide each row or column by its spread")
    _add_file_flags(parser)


def _verify(parser: argparse.ArgumentParser) -> None:
    """Check the closed-form design against an optimiser, or certify a map of your own."""
    parser.add_argument(
        "--covariance",
        "--noise",
        metavar="C",
        help=f"{', '.join(COVARIANCES)}, a variance, or a file (default: ar1; with --map or --past, white)",
    )
    parser.add_argument(
        "--condition", type=float, default=100.0, help="of a built-in covariance (default 100)"
    )
    parser.add_argument("--basis", metavar="FILE", help="the M x r column space (default: a random one)")
    _add_past(parser, "in place of a basis")
    parser.add_argument("--map", metavar="FILE", help="certify this p x MN map; needs --basis or --past")
    parser.add_argument(
        "--rows", type=int, default=_ROWS, metavar="M", help=f"of a random basis (default {_ROWS})"
    )
    parser.add_argument(
        "--rank", type=int, default=_RANK, metavar="R", help=f"of a random basis (default {_RANK})"
    )
    parser.add_argument("--complex", action="store_true", help="make a random basis or covariance complex")
    parser.add_argument(
        "--columns", type=int, metavar="N", help=f"default: {VERIFY_COLUMNS}, or what the files allow"
    )
    parser.add_argument(
        "--count",
        "--budget",
        type=int,
        metavar="p",
        help=f"for a built-in covariance (default 4Nr/3; with --past, {VERIFY_COUNT})",
    )
    parser.add_argument("--power", type=float, metavar="P", help="the budget (default: MN, or the map's own)")
    parser.add_argument("--over", choices=["A", "S"], default="A", help="S also checks Lemma 1 (default A)")
    parser.add_argument("--starts", type=int, metavar="K", help="random starts")
    parser.add_argument("--max-steps", type=int, metavar="N", help="of each start")
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="T",
        help="the relative error allowed in the MSE and the power (default: 1e-8; with --map, 1e-4)",
    )
    parser.add_argument(
        "--out", "--plot", metavar="PICTURE", help="plot convergence to a .png, .pdf or .svg file"
    )
    _add_seed(parser)
    _add_force(parser)
    _add_file_flags(parser)


def _sense(parser: argparse.ArgumentParser) -> None:
    """Step an adaptive method through a folder: take the last measurements, and write the next map."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="holds the run, its maps and its estimate")
    first = parser.add_argument_group("to start a run; later calls may repeat them")
    first.add_argument("--shape", type=_values.stack_shape, metavar="MxN", help="or KxMxN, for K subcarriers")
    first.add_argument(
        "--method",
        choices=("sense", "track", *PLANNED[::-1]),
        help="default sense; with --rank staircase, or on phase shifters three-step; track begins a sequence",
    )
    first.add_argument(
        "--after",
        type=Path,
        metavar="EARLIER",
        help="track the next frame, with all that this folder's frame or this saved tracker has learned",
    )
    first.add_argument("--rank", type=int, metavar="R", help="if it is known; staircase needs it")
    first.add_argument(
        "--budget", type=int, metavar="COUNT", help="sense, track and staircase: the most measurements"
    )
    first.add_argument("--rounds", type=int, metavar="K", help="the same three: the most rounds")
    first.add_argument("--checks", type=int, metavar="COUNT", help="sense and track: for the final test")
    _add_past(first, "for sense or track")
    _add_arrays(first, "for sense to fit angles")
    first.add_argument("--pilots", type=int, metavar="COUNT", help="two-step and three-step: pilot columns")
    first.add_argument("--split", type=float, metavar="SHARE", help="of the power, for the first round")
    first.add_argument("--power", type=float, metavar="P", help="of all measurements together (default 2MN)")
    first.add_argument("--noise", metavar="VARIANCE|FILE", help="of the measurements (default: estimated)")
    first.add_argument(
        "--mixed", action="store_true", default=None, help="measure mixtures of all the rows and columns"
    )
    first.add_argument("--seed", type=int, help="for the random numbers (default 0)")
    _add_hardware(parser)
    later = parser.add_argument_group("to go on")
    later.add_argument(
        "--readings",
        metavar="FILE",
        help="of the last map: a vector, left' * L * right, or a row for each subcarrier",
    )
    later.add_argument("--step", type=int, metavar="K", help="the map that they belong to, as a check")
    later.add_argument(
        "--applied", nargs=2, metavar=("LEFT", "RIGHT"), help="the factors that the device really applied"
    )
    parser.add_argument(
        "--format", choices=MAP_FORMATS, help="of the files written (default: as before, or mat)"
    )
    parser.add_argument("--dense", action="store_true", help="also write the next map as a p x MN matrix")
    parser.add_argument(
        "--beams",
        action="store_true",
        help="also write each map as a combiner and a precoder for each measurement",
    )
    _add_file_flags(parser)


COMMANDS = (_compare, _plan, _inspect, _recover, _verify, _sense)


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that settle how a file is read."""
    group = parser.add_argument_group(
        "reading files (.npy, .npz, .mat, .mtx, .xlsx, text); needed only where in doubt"
    )
    for name, settings in FILE_FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def _add_hardware(parser: argparse.ArgumentParser) -> None:
    """The flags that describe phase shifters."""

    def bits(text: str) -> int | str:
        return text if text == "any" else int(text)

    group = parser.add_argument_group("phase shifters: any of these keeps to the beams of analog arrays")
    group.add_argument("--phase-bits", type=bits, metavar="B", help="of each phase, or any (default any)")
    group.add_argument(
        "--chains", type=int, metavar="K", help="RF chains: combiners in a channel use (default 1)"
    )
    group.add_argument(
        "--noise-before-combiner",
        action="store_true",
        default=None,
        help="the noise enters at the antennas, and only the transmitter's power counts",
    )


def _add_arrays(parser: Any, use: str) -> None:
    parser.add_argument(
        "--arrays",
        type=_values.arrays,
        metavar="RX,TX",
        help=f"antennas in a line or a plane, such as 16,4x8, {use}",
    )
    parser.add_argument(
        "--array-order",
        choices=["rows", "columns"],
        help="by which a plane's antennas are numbered (default rows; MATLAB's and Sionna's is columns)",
    )


def _add_past(parser: Any, use: str) -> None:
    _add_stack(parser, "past", f"a 3-D array of earlier matrices, to fit a prior {use}")


def _add_stack(parser: Any, name: str, text: str) -> None:
    parser.add_argument(f"--{name}", metavar="FILE", help=text)
    parser.add_argument(
        f"--{name}-axis",
        choices=["first", "last"],
        help="the one that counts them (default first; MATLAB's is last)",
    )


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="for the random numbers (default 0)")


def _add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output files")
