"""Read the files that people have, and write results whole or not at all."""

from jaxlr._atomic import atomic_write, check_writable
from jaxlr.io._read import read_matrix, read_table
from jaxlr.io._records import json_text, write_json, write_rows
from jaxlr.io._table import Table
from jaxlr.io._write import write_matrix

__all__ = [
    "Table",
    "atomic_write",
    "check_writable",
    "json_text",
    "read_matrix",
    "read_table",
    "write_json",
    "write_matrix",
    "write_rows",
]
