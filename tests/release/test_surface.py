"""Every documented name, parameter and flag of the latest release is still there."""

from functools import cache

import pytest

import extremofit as xf
from tests.release import recording, surface

SIGNATURES = recording.read("signatures")
FLAGS = recording.read("flags")
today = cache(surface.signatures)


def broken_calls(now, then):
    """Say which calls that fitted the parameters `then` do not fit those `now`."""
    kinds = {name: kind for name, kind, _ in now}
    places = [name for name, kind, _ in now if kind.startswith("POSITIONAL")]
    for place, (name, kind, _) in enumerate(then):
        if kind.startswith("VAR_"):
            if kind not in kinds.values():
                yield f"takes no further arguments as {name}"
        elif kind == "POSITIONAL_ONLY":
            if place >= len(places):
                yield f"takes no argument in place {place}"
        elif kinds.get(name) not in {"POSITIONAL_OR_KEYWORD", kind}:
            yield f"no longer takes {name} as it did"
        elif kind == "POSITIONAL_OR_KEYWORD" and places.index(name) != place:
            yield f"has moved {name}"
    was_required = {name for name, _, required in then if required}
    for name, _, required in now:
        if required and name not in was_required:
            yield f"now requires {name}"


@pytest.mark.parametrize("namespace", SIGNATURES)
def test_names_and_parameters_remain(namespace):
    now, faults = today()[namespace], []
    for name, then in SIGNATURES[namespace].items():
        if name not in now:
            faults.append(f"{name} is gone")
        elif (then is None) != (now[name] is None):
            faults.append(f"{name} has changed between a method and an attribute")
        elif then is not None:
            faults += [f"{name} {fault}" for fault in broken_calls(now[name], then)]
    assert not faults


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_their_choices_remain(command):
    now = surface.flags(*command.split()[1:])
    for flag, choices in FLAGS[command].items():
        assert flag in now
        if now[flag]:  # one that lists no choices takes any value, and leaves the check to the API
            assert set(choices) <= set(now[flag]), flag


def test_objects_are_of_the_public_classes():
    for name, obj in surface.objects().items():
        if name in SIGNATURES["extremofit"]:
            assert isinstance(obj, getattr(xf, name))


def test_errors_and_warnings_are_caught_as_before():
    assert issubclass(xf.ExtremofitError, ValueError)
    assert issubclass(xf.ExtremofitWarning, UserWarning)
