"""From files, tables and arrays to a Field.

Reading goes one way, once: a file (`formats`) gives a table or a Dataset, `tables` or `cf` turns
that into one decoded DataArray, and `assembly` puts its `space` and `times` in order as a Field.
"""

from extremofit.io.assembly import rebuild
from extremofit.io.cf_output import as_cf
from extremofit.io.dates import parse_duration
from extremofit.io.limits import MAX_BUILT_VALUES, check_limit
from extremofit.io.options import FIELD_OPTIONS, Data, FieldOptions
from extremofit.io.reading import (
    as_field,
    as_sample,
    axes_of,
    holds_records,
    read,
    read_members,
    take_field,
    take_records,
)
from extremofit.io.screening import screened
