"""Read the files that people have, and write results whole or not at all.

A matrix comes back 2-D, with NaN for missing entries. float32 and complex64 stay as they are, and other
numbers become double. A 1-D array becomes a column.

**Binary files.** MATLAB's may be dense, sparse, complex or logical. Octave's must be from `save -v7` or `save
-hdf5`. In HDF5 and netCDF, name a dataset as `group/dataset`. Their `_FillValue`, `missing_value` and default
fills are missing entries; `scale_factor`, `add_offset` and `_Unsigned` are applied, and `valid_range` is not.
An Excel sheet is read as its text would be, and a formula that was never calculated is refused.

**Text** is separated by commas, semicolons, tabs, bars or spaces, and is in UTF-8, UTF-16, UTF-32 or
Windows-1252 unless you give the encoding.

- The decimal mark comes from numbers such as `1,5` or `1,234.5`. Fortran's `1.5D+00` is read.
- An empty cell, `NaN`, `NA`, `N/A`, `#N/A`, `null`, `None`, `?`, `.` or a dash is missing. Other words among
  the data, `12%` and `(2.5)` are errors that give the line and the column.
- Titles, footnotes after a blank row, comments that start with `# ` or `% `, and a last row of totals are
  skipped, each with a note. Several header rows or label columns are joined with ` / `.
- A first row of numbers is a header if its corner is a name such as `year`, is empty above words, or is as
  pandas writes it. A first column of numbers holds labels if it is sorted under a name such as `time` or
  `id`, is consecutive years, or is an unnamed index.
- A first row or column with a pattern that the data lack, such as equal steps, stops the reader with a
  question. In a file that is spelled as `write_matrix` would, some of those questions are only warnings.
  Labels that look like the data need `label_columns`.

**Lists of entries** have a row, a column and a value on each line. Rows and columns are names, even if they
are numbers: numbers go by size, and words as they first appear. A file of up to ten columns that looks like a
list is refused until you say whether it is one.

**Not read** are `.xls` and `.ods` workbooks, compressed files, pipes, netCDF's CDF-5, matrices inside MATLAB
cell arrays and tables, those inside structs before version 7.3, and Octave's text format and its sparse
logical arrays under `-v7`. An array beyond the memory limit is refused from its header. A sparse one counts
as dense in `read_table`, and a sheet as the rectangle that holds its cells.

**Writing** goes to a temporary file that takes its name once it is complete. A `.mat` file holds `matrix`,
and any `row_labels`, `column_labels` and `corner`, in under 2 GiB. In CSV a complex number is `0.35+0.0i`. A
label that a spreadsheet would run as a formula, or that could pass for data, gets a leading apostrophe, which
the reader removes.
"""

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
