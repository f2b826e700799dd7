"""From files, tables and arrays to a Field.

Reading goes one way, once: a file (`formats`) gives a table or a Dataset, `tables` or `cf` turns
that into one decoded DataArray, and `assembly` puts its `space` and `time` in order as a Field.
"""

from extremofit.io.assembly import rebuild
from extremofit.io.cf_output import as_cf
from extremofit.io.convert import as_field, as_sample, take_field
from extremofit.io.limits import MAX_BUILT_VALUES, check_limit
from extremofit.io.options import FIELD_OPTIONS, Data, FieldOptions
from extremofit.io.reading import axes_of, holds_records, read, read_members, take_records
from extremofit.io.screening import screened
from extremofit.io.time import parse_duration
