"""Seeded cases give what the releases gave. `cases` says which groups may ever change."""

import pytest

from tests.release import cases, recording

RECORDED = {group: recording.read(group) for group in cases.GROUPS}


def compare(group, name):
    case, recorded = cases.GROUPS[group][name], RECORDED[group][name]
    if group == "explicit" and isinstance(recorded, dict):
        # A wrong result that was corrected: on replicates and on single series, the release's
        # `params_corrected` was much further from the truth than `params`.
        recorded = {key: item for key, item in recorded.items() if key != "params_corrected"}
    recording.assert_as_recorded(case.run(), recorded, case.rtol)


@pytest.mark.parametrize("name", cases.EXPLICIT)
def test_explicit_options_give_what_they_gave(name):
    compare("explicit", name)


@pytest.mark.parametrize("name", cases.DEFAULTS)
def test_defaults_give_what_they_gave(name):
    compare("defaults", name)


@pytest.mark.parametrize("group", cases.GROUPS)
def test_no_recorded_case_was_dropped(group):
    assert set(RECORDED[group]) <= set(cases.GROUPS[group])
