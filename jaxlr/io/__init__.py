"""Read the files that people have, and write results whole or not at all."""

from jaxlr.io._listed import read_entries
from jaxlr.io._read import read_matrix, read_stack, read_table
from jaxlr.io._records import write_rows
from jaxlr.io._stored import load, save
from jaxlr.io._table import Table
from jaxlr.io._write import write_matrix

__all__ = [
    "Table",
    "load",
    "read_entries",
    "read_matrix",
    "read_stack",
    "read_table",
    "save",
    "write_matrix",
    "write_rows",
]
