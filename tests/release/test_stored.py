"""Files and pickles that the releases wrote still open, and are whole."""

import copy
import pickle
import re
from importlib.metadata import version

import numpy as np
import pytest

import extremofit as xf
from tests.release import recording, samples
from tests.release.recording import FITTED, assert_as_recorded
from tests.release.samples import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")

RELEASES = sorted(folder.name for folder in samples.STORED.iterdir())
RECORDED = {
    f"{release}/{name}": recorded
    for release in RELEASES
    for name, recorded in recording.read(f"stored-{release}").items()
}


def named(prefixes="", suffix=""):
    return [n for n in RECORDED if n.split("/")[1].startswith(prefixes) and n.endswith(suffix)]


def sample(name):
    return SAMPLES[name.split("/")[1]]


def minor(number):
    return [int(part) for part in number.split(".")[:2]]


def opened(name):
    """Libraries read no pickles of their later versions."""
    for library, written_with in RECORDED[name]["embeds"].items():
        if minor(version(library)) < minor(written_with):
            pytest.skip(f"it holds objects of {library} {written_with}")
    return samples.read(samples.STORED / name)


def assert_whole(obj, name):
    assert_as_recorded(sample(name).view(obj), RECORDED[name]["view"], FITTED)


@pytest.mark.parametrize("name", RECORDED)
def test_it_opens_with_the_same_numbers(name):
    obj = opened(name)
    assert_whole(obj, name)
    assert repr(obj)


@pytest.mark.parametrize("name", named(suffix=".pickle"))
def test_it_pickles_again_as_its_saved_form(name):
    pickled = pickle.dumps(copy.copy(opened(name)))
    assert_whole(pickle.loads(pickled), name)
    assert set(re.findall(rb"extremofit\.[\w.]+", pickled)) <= {b"extremofit.storage"}


@pytest.mark.parametrize("name", named(("fit-", "extremogram-"), ".json"))
def test_it_can_be_saved_and_loaded_again(name, tmp_path):
    opened(name).save(tmp_path / "again.json")
    assert_whole(xf.load(tmp_path / "again.json"), name)


@pytest.mark.parametrize("name", named("fit-"))
def test_a_fit_has_its_summary(name):
    res = opened(name)
    assert isinstance(res, xf.GLSEResults)
    summary = res.summary().as_text()
    for parameter in res.params.index:
        assert re.search(rf"^{parameter} +\d", summary, flags=re.MULTILINE)


@pytest.mark.parametrize("name", ["4e49adc/fit-stations.json", "5882dd4/fit-automatic.pickle"])
def test_a_fit_writes_its_report(name, tmp_path):
    opened(name).report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "alpha1" in page
    assert "<svg" in page or "<img" in page


@pytest.mark.parametrize("name", ["4e49adc/fit-stations.json", "5882dd4/fit-inverted.pickle"])
def test_a_fit_simulates_at_its_stations_with_stored_margins(name):
    margins = opened(f"{name.split('/')[0]}/margins-ranks.pickle")
    rain = opened(name).simulate(rows=6, margins=margins, rng=1, n_jobs=1)
    seen = samples.short_rain()
    assert xf.as_field(rain).layout.names == seen.layout.names
    assert np.all((seen.values.min() <= rain) & (rain <= seen.values.max()))


@pytest.mark.parametrize("name", named(("model-", "family-")))
def test_a_model_or_family_equals_its_declaration_today(name):
    model, declared = opened(name), sample(name).make()
    assert model == declared
    assert hash(model) == hash(declared)


def test_every_stored_file_is_tested():
    stored = {path.relative_to(samples.STORED).as_posix() for path in samples.STORED.glob("*/*")}
    assert stored == set(RECORDED)
    assert {name.split("/")[1] for name in stored} == set(SAMPLES)
