"""Extremograms as tables and as files."""

import copy
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import extremofit as xf
from extremofit import EmpiricalExtremogram
from extremofit.extremogram.empirical import extremogram_from_dict
from tests.extremogram.brute import assert_same_counts, network, random_case

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
SAMPLE = Path(__file__).with_name("extremogram_format_1.json")


def examples():
    for seed in range(8):
        field, lags, options, normalize = random_case(seed)
        yield xf.empirical_extremogram(field, lags, normalize=normalize, **options)
    rng = np.random.default_rng(0)
    stations = network(rng.random((5, 80)), rng.random((5, 2)))
    yield xf.empirical_extremogram(stations, max_distance=np.inf).corrected()


def test_saving_keeps_everything(tmp_path):
    for emp in examples():
        emp.save(tmp_path / "emp.json")
        loaded = EmpiricalExtremogram.load(tmp_path / "emp.json")
        assert_same_counts(loaded, emp)
        pd.testing.assert_frame_equal(loaded.to_frame(), emp.to_frame(), check_exact=True)
        assert (loaded.A, loaded.B, loaded.layout) == (emp.A, emp.B, emp.layout)
        assert (repr(loaded), loaded.asked) == (repr(emp), emp.asked)


@pytest.mark.parametrize("quantile", [0.9, (0.8, 0.9)])
def test_a_copy_keeps_the_data_and_a_pickle_holds_none(rng, quantile):
    series = rng.random(100_000)
    emp = xf.empirical_extremogram(series, [1, 2], quantile=quantile)
    for same in (copy.deepcopy(emp), emp.at(0.9), emp.corrected().raw, emp.parts[0].select([1])):
        np.testing.assert_array_equal(same.counter.field.values, series)
    pickled = pickle.dumps(emp)
    assert len(pickled) < series.nbytes / 20
    loaded = pickle.loads(pickled)
    assert_same_counts(loaded, emp)
    assert (loaded.counter, loaded.quantile, loaded.top_exceedances) == (None, quantile, 10_000)


def test_a_table_keeps_the_estimates_and_options():
    for emp in examples():
        again = EmpiricalExtremogram.from_frame(emp.to_frame())
        for name in ("values", "offsets", "lags", "pairs", "joint", "rate", "quantile", "A", "B"):
            np.testing.assert_array_equal(getattr(again, name), getattr(emp, name))
        stored = json.loads(again.to_json())
        np.testing.assert_array_equal(extremogram_from_dict(stored).values, emp.values)


def test_a_table_survives_csv_and_loose_typing(rng):
    emp = xf.empirical_extremogram(rng.random((4, 4, 90)), [(1, 0, 0), (0, 1, 2)])
    frame = pd.read_csv(io.StringIO(emp.to_frame().to_csv()))
    frame = frame.rename(columns={"rho": " Rho"}).set_index(["u", "h2", "h1"])
    again = EmpiricalExtremogram.from_frame(frame)
    np.testing.assert_array_equal(again.offsets, emp.offsets)
    np.testing.assert_allclose(again.corrected().values, emp.corrected().values)


def test_names_stay_text_in_a_notebook(rng):
    places = pd.DataFrame({"x": [0, 1, 2], "y": 0}, index=["<b>", "a&b", "<i>"])
    table = pd.DataFrame(rng.random((50, 3)) * [1, 1, 0], columns=places.index)
    shown = xf.empirical_extremogram(xf.as_field(table, stations=places))._repr_html_()
    assert all(name in shown for name in ("&lt;b&gt;", "a&amp;b", "&lt;i&gt;"))
    assert "<b>" not in shown
    assert "<i>" not in shown


def test_offsets_and_rho_alone_give_no_level(rng):
    frame = xf.empirical_extremogram(rng.random(90), [1, 2]).to_frame()[["u", "rho"]]
    emp = EmpiricalExtremogram.from_frame(frame)
    assert (emp.quantile, emp.level, emp.counts) == (None, None, None)
    assert (emp.n_space, emp.has_time) == (0, True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"u": [1]}, "needs 'rho'"),
        ({"h2": [1], "rho": [0.5]}, "numbered from 1"),
        ({"u": [1, 2], "rho": [0.5, "high"]}, "'high' in row 1"),
        ({"u": [np.nan], "rho": [0.5]}, "column 'u'"),
        ({"u": pd.to_timedelta([1], "h"), "rho": [0.5]}, "holds times"),
        ({"u": [1], "rho": [0.5], "rate": [5]}, "from 0 to 1"),
        ({"u": [1], "rho": [0.5], "correction": ["exact"]}, "column 'raw'"),
        ({"u": [1], "U": [1], "rho": [0.5]}, "twice"),
        ({"u": [], "rho": []}, "empty"),
        ("table.csv", "needs a DataFrame"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        EmpiricalExtremogram.from_frame(table)


def test_format_1_stays_readable():
    """The sample was saved from the call below."""
    fresh = xf.empirical_extremogram(np.arange(12.0), [1, 2], quantile=0.7)
    loaded = EmpiricalExtremogram.load(SAMPLE)
    assert_same_counts(loaded, fresh)
    np.testing.assert_array_equal(loaded.values, fresh.values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "upgrade extremofit"),
        ({"kind": "fit", "params": {}}, "holds a fit"),
        ({"values": [0.5]}, "values does not match"),
        ({"joint": [1, 1]}, "do not add up"),
        ({"quantile": "high"}, "damaged"),
        ({"counts": {"edges": [list(range(5000))]}}, "number of blocks"),
    ],
)
def test_files_that_cannot_be_trusted_are_refused(tmp_path, change, message):
    (tmp_path / "emp.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(xf.ExtremofitError, match=message):
        EmpiricalExtremogram.load(tmp_path / "emp.json")


def test_no_damage_gives_another_kind_of_error():
    stored = json.loads(SAMPLE.read_text())
    refused = 0
    for part in (stored, stored["counts"], stored["counts"]["joint"]):
        for key, sound in part.items():
            for damage in (None, "x", -1, [], {}, [[1]], 10**400):
                part[key] = damage
                try:
                    repr(extremogram_from_dict(stored).to_frame())
                except xf.ExtremofitError:
                    refused += 1
            part[key] = sound
    assert refused > 200


@pytest.mark.parametrize("text", ["", SAMPLE.read_text()[:200], "[" * 100_000, "[]"], ids=len)
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "emp.json").write_text(text)
    with pytest.raises(xf.ExtremofitError, match=r"emp\.json"):
        EmpiricalExtremogram.load(tmp_path / "emp.json")
