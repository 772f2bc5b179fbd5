"""From the bytes of a text file to rows of cells: encoding, delimiter and comments."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from jaxlr.io._numbers import is_number

SPACES = " "
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
_DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",  # first, as it starts like UTF-16's
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_TWO_NUMBERS = re.compile(r"[-+\deE]+\s+[-+]?\d+")
_SAMPLE_ROWS = 200


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def csv_text(rows: Iterable[Iterable[str]], quote: bool = False, delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL if quote else csv.QUOTE_MINIMAL
    ).writerows(rows)
    return text.getvalue()


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        text = raw.decode(encoding) if encoding else _decode_unmarked(raw, notes)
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


def _decode_unmarked(raw: bytes, notes: list[str]) -> str:
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS.items() if raw.startswith(marks)), None)
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = (raw[start:400:2].count(0) / len(raw[:400]) for start in (0, 1))
    if encoding is None and abs(even - odd) > 0.3:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding:
        notes.append(f"The encoding is {encoding.upper()}.")
        return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and delimiters, so a wrong guess garbles labels and never numbers.
        notes.append(
            "The text is not UTF-8 and is read as Windows-1252. If labels look wrong, give --encoding."
        )
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def split(text: str, delimiter: str | None, decimal: str | None, notes: list[str]) -> tuple[list[Row], str]:
    """The rows, blank ones included and comments not, and the delimiter that was used."""
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0])):  # Excel's convention
        delimiter, lines[0] = delimiter or declared[1], "\n"
    lines = ["\n" if line.startswith("```") else line for line in lines]
    delimiter = _NAMED_DELIMITERS.get(delimiter, delimiter) if delimiter else _guess_delimiter(lines, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    rows = list(_rows(lines, delimiter))
    if any(len(row.cells) > 1 for row in rows):
        notes.append(f"Cells are separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}.")
    kept = [row for row in rows if not _is_comment(row, delimiter)]
    if len(kept) < len(rows):
        notes.append(f"Comment lines skipped: {len(rows) - len(kept)}.")
    return kept, delimiter


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            words = [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
            yield Row(number, _join_complex(words) if {"+", "-"} & set(words) else words)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, [cell.strip() for cell in cells])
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


def _guess_delimiter(lines: list[str], decimal: str | None) -> str:
    """The first candidate that sets numbers apart in most rows. Commas come late: they may be decimal."""
    scores = {candidate: _rows_with_numbers(lines, candidate) for candidate in _DELIMITER_NAMES}
    if decimal == "," and not any('"' in line for line in lines):  # only quotes let a comma do both jobs
        del scores[","]
    return next((candidate for candidate, score in scores.items() if 2 * score > max(scores.values())), ",")


def _rows_with_numbers(lines: list[str], delimiter: str) -> int:
    # Cut short, since the wrong delimiter makes one huge cell of a wide row.
    sample = [line[:500] for line in islice(filter(str.strip, lines), _SAMPLE_ROWS)]
    return sum(
        (len(cells) > 1 or delimiter == SPACES)
        and any(map(is_number, cells))
        # What splitting "1,5 2,5" at its decimal commas leaves.
        and not (delimiter == "," and any(map(_TWO_NUMBERS.fullmatch, cells[1:])))
        for _, cells in _rows(sample, delimiter)
        if cells and not cells[0].startswith("# ")
    )


def _is_comment(row: Row, delimiter: str) -> bool:
    """A label may start with # or % too, and so may #N/A, so a comment must not look like a row of cells."""
    if not row.cells or not re.match(r"[#%]+(\s|$)", row.cells[0]):
        return False
    return delimiter == SPACES or len(row.cells) == 1
