"""A result that is dropped frees its data at once, so a loop over records does not fill memory."""

import gc
import weakref

import pytest

import extremofit as xf


@pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
def test_no_reference_cycle_keeps_the_data():
    rain = xf.example_rain("gauges")[:6, :1500]

    def analyse(factor):
        field = xf.as_field(rain)
        # A formula that is new has its symbolic checks run again.
        domains = dict.fromkeys(["C", "D"], "(0, inf)")
        res = xf.fit(field, xf.Variogram(f"{factor} * C * norm(h1, h2) + D * abs(u)", domains))
        res.summary(), res.areal_level(return_period=2)
        return weakref.ref(field)

    analyse(3)  # imports and compilation leave cycles of their own
    gc.disable()
    try:
        assert analyse(7)() is None
    finally:
        gc.enable()
