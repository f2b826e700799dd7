"""From a wide or long table to a DataArray, and the table of stations."""

from extremofit.io.tables.cells import (
    MISSING_WORDS,
    RawTable,
    distinct_names,
    evident_decimal,
    is_angle,
    is_number,
    is_unnamed,
)
from extremofit.io.tables.columns import column_roles, has_column, value_columns
from extremofit.io.tables.reshaping import table_array
from extremofit.io.tables.sites import pair_table, station_table
