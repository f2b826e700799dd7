"""Assertions on a note's code and figures."""

from contextlib import contextmanager

import pytest

import extremofit as xf


def figures_of(notes, code):
    """The figures of the one note that has this code."""
    (note,) = [note for note in notes if note.code == code]
    return note.figures


@contextmanager
def warns(code, **figures):
    """Expect warnings of this code alone, of which one has these figures."""
    with pytest.warns(xf.ExtremofitWarning) as caught:
        yield caught
    notes = [own.message.args[0] for own in caught if own.category is xf.ExtremofitWarning]
    assert {note.code for note in notes} == {code}
    assert figures in [{name: note.figures[name] for name in figures} for note in notes]
