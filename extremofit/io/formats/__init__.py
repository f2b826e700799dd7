"""File formats: each reader gives a table or a decoded DataArray."""

from extremofit.io.formats.arrays import read_arrays
from extremofit.io.formats.detection import ARRAY_FORMATS, file_format
from extremofit.io.formats.tabular import read_table, read_tables
