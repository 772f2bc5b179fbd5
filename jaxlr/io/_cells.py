"""From the bytes of a text file to rows of cells: encoding, delimiter and comments."""

import codecs
import csv
import io
import re
from array import array
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlr._core.memory import require_memory
from jaxlr.io._numbers import is_number

SPACES = " "
AS_ARRAY = "Save the matrix as .npy or .mat."
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_COMMENT = re.compile(r"[#%]+(\s|$)")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_TWO_NUMBERS = re.compile(r"[-+\deE]+\s+[-+]?\d+")
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**20
_RUN = 2**14  # cells that are Python's strings at one time
# At the peak of reading a table, whose lines may have labels.
_BYTES_A_CHARACTER, _BYTES_A_CELL, _BYTES_A_LINE = 12, 56, 200
_MOST_NOTES = 8  # of one kind


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Rows:
    """Many rows in a few arrays, since an object for each would dwarf the file.

    Attributes:
        cells: All the file's cells, end to end.
        starts: Where each row begins among them.
        widths: How many cells it has.
        filled: How many of those are not empty.
    """

    cells: np.ndarray
    lines: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    filled: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Rows":
        lines, widths, filled = array("i"), array("i"), array("i")

        def counted(row: Row) -> list[str]:
            lines.append(row.line)
            widths.append(len(row.cells))
            filled.append(len(row.cells) - row.cells.count(""))
            return row.cells

        flat, kind = chain.from_iterable(map(counted, rows)), np.dtypes.StringDType()
        runs = (np.array(run, kind) for run in iter(lambda: list(islice(flat, _RUN)), []))
        cells = np.concatenate([np.zeros(0, kind), *runs])
        return cls(
            cells, np.asarray(lines), np.cumsum(widths) - widths, np.asarray(widths), np.asarray(filled)
        )

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> Row:
        start = self.starts[index]
        return Row(int(self.lines[index]), self.cells[start : start + self.widths[index]].tolist())

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def where(self, chosen: slice | np.ndarray) -> "Rows":
        """Those of a slice, or of a mask."""
        if not isinstance(chosen, slice) and chosen.all():
            return self
        return Rows(
            self.cells, *(part[chosen] for part in (self.lines, self.starts, self.widths, self.filled))
        )

    def first(self, count: int) -> "Rows":
        return self.where(slice(count))

    def after(self, count: int) -> "Rows":
        return self.where(slice(count, None))

    def column(self, index: int | np.ndarray) -> np.ndarray:
        """The cell at this place in each row, which must have one."""
        return self.cells[self.starts + index]


def mark_gaps(cells: np.ndarray, words: Collection[str] | None) -> None:
    """Put NaN in place of each of these words."""
    for word in filter(None, [words] if isinstance(words, str) else words or ()):
        cells[cells == word] = "NaN"


def few(notes: Iterable[str], count: int) -> list[str]:
    """The first of `count` notes of one kind, and a note of how many more there are."""
    return [*islice(notes, _MOST_NOTES), *[f"So are {count - _MOST_NOTES} more."] * (count > _MOST_NOTES)]


def bytes_to_read(lines: int, cells: int, characters: int = 0) -> int:
    return _BYTES_A_CHARACTER * characters + _BYTES_A_CELL * cells + _BYTES_A_LINE * lines


def csv_text(rows: Iterable[Iterable[str]], quote: bool = False, delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL if quote else csv.QUOTE_MINIMAL
    ).writerows(rows)
    return text.getvalue()


def text_of(path: Path, encoding: str | None, notes: list[str], most: int = -1) -> str:
    """The file's text, or that of its first `most` bytes."""
    require_memory(bytes_to_read(0, 0, path.stat().st_size), "reading this much text", AS_ARRAY)
    with path.open("rb") as file:
        raw = file.read(most).removeprefix(codecs.BOM_UTF8)
    errors = "strict" if encoding and most < 0 else "replace"
    if not encoding and (b"\0" in raw or not raw.isascii()):
        import chardet  # only now, since it takes 30 MB

        # Code pages agree on digits and delimiters, so a wrong guess garbles labels and never numbers.
        found = chardet.detect(
            raw, max_bytes=len(raw), include_encodings=_ENCODINGS, no_match_encoding="cp1252"
        )
        if (encoding := found["encoding"]) not in (None, "utf-8"):
            notes.append(f"The text is read as {encoding}. If labels look wrong, give --encoding.")
    try:
        text = raw.decode(encoding or "utf-8", errors)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start} is not valid {error.encoding}. Name the right encoding with --encoding."
        ) from None
    if len(_CONTROL.findall(text[:4096])) > len(text[:4096]) / 20:
        raise ValueError(
            "this is neither text nor a .npy, .npz, .mat or Matrix Market file. It may be damaged; "
            "otherwise export it as CSV, or name its encoding with --encoding."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")  # the second is DOS's end of file


def split(text: str, delimiter: str | None, decimal: str | None, notes: list[str]) -> tuple[Rows, str]:
    """The rows, blank ones included and comments not, and the delimiter that was used."""
    raw = text.encode()
    declared = re.match(r'"?sep=(.)"?[,;\s]*$', next(_lines(raw, False), ""))  # Excel's convention
    delimiter = delimiter or (declared and declared[1])
    if not delimiter:
        # Cut short, since the wrong delimiter makes one huge cell of a wide row.
        sample = [line[:500] for line in islice(filter(str.strip, _lines(raw, False)), _SAMPLE_ROWS)]
        delimiter = _guess_delimiter(sample, decimal, '"' in text)
    delimiter = _NAMED_DELIMITERS.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    lines, start = max(text.count("\n"), text.count("\r")) + 1, text[:_SAMPLE_CHARACTERS]
    words = len(start.split()) * len(text) // max(len(start), 1)
    cells = words if delimiter == SPACES else text.count(delimiter) + lines
    require_memory(
        bytes_to_read(lines, cells, len(text)), f"reading about {cells:,} cells on {lines:,} lines", AS_ARRAY
    )

    rows = Rows.of(_rows(_lines(raw, bool(declared)), delimiter))
    if (rows.widths > 1).any():
        notes.append(f"Cells are separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}.")
    is_comment = _are_comments(rows, delimiter) if "#" in text or "%" in text else np.zeros(len(rows), bool)
    if is_comment.any():
        notes.append(f"Comment lines skipped: {is_comment.sum()}.")
    return rows.where(~is_comment), delimiter


def _lines(raw: bytes, without_first: bool) -> Iterator[str]:
    lines = enumerate(io.TextIOWrapper(io.BytesIO(raw), "utf-8"))
    return (
        "\n" if line.startswith("```") or (without_first and not place) else line for place, line in lines
    )


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            words = [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
            yield Row(number, _join_complex(words) if {"+", "-"} & set(words) else words)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, list(map(str.strip, cells)))
    except csv.Error:
        raise ValueError(
            f"a cell near line {reader.line_num} is too long. Close any open quote, or give --delimiter."
        ) from None


def _join_complex(words: list[str]) -> list[str]:
    """MATLAB prints a complex number as three words: 1.5 + 2i."""
    joined: list[str] = []
    for word in words:
        if len(joined) > 1 and joined[-1] in ("+", "-") and word.endswith(("i", "j")):
            joined[-2:] = ["".join([*joined[-2:], word])]
        else:
            joined.append(word)
    return joined


def _guess_delimiter(sample: list[str], decimal: str | None, has_quotes: bool) -> str:
    """The first candidate that sets numbers apart in most rows. Commas come late: they may be decimal."""
    scores = {candidate: _rows_with_numbers(sample, candidate) for candidate in _DELIMITER_NAMES}
    if decimal == "," and not has_quotes:  # only quotes let a comma do both jobs
        del scores[","]
    return next((candidate for candidate, score in scores.items() if 2 * score > max(scores.values())), ",")


def _rows_with_numbers(sample: list[str], delimiter: str) -> int:
    return sum(
        (len(cells) > 1 or delimiter == SPACES)
        and any(map(is_number, cells))
        # What splitting "1,5 2,5" at its decimal commas leaves.
        and not (delimiter == "," and any(map(_TWO_NUMBERS.fullmatch, cells[1:])))
        for _, cells in _rows(sample, delimiter)
        if cells and not cells[0].startswith("# ")
    )


def _are_comments(rows: Rows, delimiter: str) -> np.ndarray:
    """A label may start with # or % too, and so may #N/A, so a comment must not look like a row of cells."""
    found = (rows.widths > 0) if delimiter == SPACES else (rows.widths == 1)
    found[found] = np.fromiter(map(bool, map(_COMMENT.match, rows.where(found).column(0))), bool)
    return found
