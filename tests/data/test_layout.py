import json
import pickle

import numpy as np
import pytest
import xarray as xr

import extremofit as xf
from extremofit.data import layout_from_dict, layout_to_dict, to_plane

VALUES = np.zeros((5, 4, 7))


def cube(**coords):
    coords = coords or {"x": 10.0 + np.arange(5), "y": np.arange(4)}
    return xr.DataArray(VALUES, coords | {"time": np.arange(7)}, (*coords, "time"))


def test_a_pickle_keeps_the_way_to_the_plane():
    layout = xf.as_field(cube()).layout
    assert to_plane(pickle.loads(pickle.dumps(layout)), [[12, 1]]).tolist() == [[2, 1]]


def test_places_go_to_the_plane_of_the_grid():
    layout = xf.as_field(cube(lon=[358, 359, 0, 1, 2], lat=[53, 52, 51, 50])).layout
    layout = layout_from_dict(json.loads(json.dumps(layout_to_dict(layout))))
    cells = to_plane(layout, [[1, 52], [-2, 50], [357, 50.5]]) / layout.spacing
    np.testing.assert_allclose(cells, [[3, 2], [0, 0], [-1, 0.5]], atol=1e-9)
    assert to_plane(xf.as_field(cube()).layout, [[15, 0.2]]).tolist() == [[5, 0.2]]


@pytest.mark.parametrize("stored", [None, {}, {"dims": ["x"]}, {"kind": "mesh"}, {"extra": 1}])
def test_a_damaged_stored_layout_is_refused(stored):
    restore, (form,) = xf.as_field(VALUES).__reduce__()
    with pytest.raises(xf.ExtremofitError, match="damaged"):
        restore(form | {"layout": stored and form["layout"] | stored})
