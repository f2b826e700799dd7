"""Space: grids, stations, coordinate systems and their projection to a plane."""

from extremofit.io.space.geography import as_degrees, length_unit, same_places, unwrap_longitudes
from extremofit.io.space.georeferencing import CRS, stated_crs, with_crs, without_2d_degrees
from extremofit.io.space.grid import arrange_grid
from extremofit.io.space.pairs import pair_covariates, pairs_by_name
from extremofit.io.space.stations import (
    StationTable,
    arrange_stations,
    listed_orders,
    position_columns,
)
