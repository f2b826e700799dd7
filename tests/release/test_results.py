"""Seeded cases give what the releases gave. `cases` says which groups may ever change."""

from contextlib import nullcontext
from unittest import mock

import pytest

from tests.release import cases, inputs, recording

RECORDED = {group: recording.read(group) for group in cases.GROUPS}


# Wrong results that were corrected: a test of one parameter disagreed with its interval, and the
# interval of c = 1 ignored the angle. On replicates and on single series, `params_corrected` was
# much further from the truth than `params`. Nearly confounded parameters gave predictions an
# interval from 0 to 1.
SUPERSEDED = {
    "restrictions": {"t", "wald"},
    "fit_model/anisotropic": {"conf_int"},
    "fit_at_several_levels/extremal-t": {"rarer"},
}


def compare(group, name):
    """The releases reported the minimiser, so explicit cases are compared before the jackknife."""
    case, recorded, uncorrected = cases.GROUPS[group][name], RECORDED[group][name], nullcontext()
    if group == "explicit":
        uncorrected = mock.patch("extremofit.estimation.fit.jackknife", return_value=None)
    if group == "explicit" and isinstance(recorded, dict):
        dropped = {"params_corrected", *SUPERSEDED.get(name, ())}
        recorded = {key: item for key, item in recorded.items() if key not in dropped}
    with uncorrected:
        recording.assert_as_recorded(case.run(), recorded, case.rtol)


def test_params_and_params_raw_are_what_params_corrected_and_params_were():
    recorded = recording.read("stored-5882dd4")["fit-grid.json"]["view"]
    with recording.quietly():
        res = inputs.fit("grid")
    now = {"params": res.params_raw, "params_corrected": res.params}
    assert recorded["params"] != recorded["params_corrected"]
    recording.assert_as_recorded(now, {key: recorded[key] for key in now}, recording.FITTED)


@pytest.mark.parametrize("name", cases.EXPLICIT)
def test_explicit_options_give_what_they_gave(name):
    compare("explicit", name)


@pytest.mark.parametrize("name", cases.DEFAULTS)
def test_defaults_give_what_they_gave(name):
    compare("defaults", name)


@pytest.mark.parametrize("group", cases.GROUPS)
def test_no_recorded_case_was_dropped(group):
    assert set(RECORDED[group]) <= set(cases.GROUPS[group])
