import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd

import extremofit as xf
from tests.io.checks import warns


def test_a_note_has_a_code_and_figures_that_survive_a_pickle():
    field = xf.as_field(pd.Series(1.0, [1, 2, 3, 6, 7]))
    (note,) = pickle.loads(pickle.dumps(field)).notes
    assert note == "The record lacks 2 time steps, in 1 gap; pairs follow the time stamps."
    assert (note.code, note.severity, note.figures["absent"]) == ("time-gaps", "remark", 2)


def test_advice_is_spelt_for_python_and_for_the_command():
    (note,) = xf.as_field(pd.Series(1.0, pd.bdate_range("2024-01-01", periods=30))).notes
    assert "time_unit='day' counts" in note
    assert "--time-unit day counts" in note.worded("command")


def test_braces_in_a_name_are_only_text():
    table = pd.DataFrame({"day": [1, 2, 3], "A": 1.0, "B": 2.0, "{C}": 3.0})
    with warns("stations-unlisted", stations="{C}"):
        field = xf.as_field(table, stations={"A": (0, 0), "B": (3, 4)})
    assert [(note.code, note.severity) for note in field.notes] == [
        ("stations-unlisted", "warning")
    ]


def test_threads_that_read_at_once_keep_their_notes_apart():
    both_reading = Barrier(2, timeout=30)

    class Waits:
        def __array__(self, dtype=None, copy=None):
            both_reading.wait()
            return np.array([1.0, 2.0, 7.0, 8.0, 8.0])

    with ThreadPoolExecutor(2) as pool:
        fields = list(pool.map(lambda code: xf.as_field(Waits(), missing=code), [7, 8]))
    assert [[dict(note.figures) for note in field.notes] for field in fields] == [
        [{"count": 1, "value": 7}],
        [{"count": 2, "value": 8}],
    ]
