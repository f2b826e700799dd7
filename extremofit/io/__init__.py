"""From files, tables and arrays to a Field.

`files` gives a table or an array, `tables` turns a table into a labelled cube, and `cubes` checks
a cube and makes the Field. Each of the three imports only those after it.
"""

from extremofit.io._convert import FIELD_OPTIONS, as_field, as_sample, take_field
from extremofit.io._limits import MAX_BUILT_VALUES, check_limit
from extremofit.io._read import read
from extremofit.io._records import axes_of, holds_records, read_members, take_records
from extremofit.io._types import Data, FieldOptions
from extremofit.io.cf_output import as_cf
from extremofit.io.cubes import rebuild

__all__ = [
    "FIELD_OPTIONS",
    "MAX_BUILT_VALUES",
    "Data",
    "FieldOptions",
    "as_cf",
    "as_field",
    "as_sample",
    "axes_of",
    "check_limit",
    "holds_records",
    "read",
    "read_members",
    "rebuild",
    "take_field",
    "take_records",
]
