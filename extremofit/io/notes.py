"""The notes of one reading: what was assumed or left out on the way to a Field.

They go to the collector of the innermost `collected` block, and are dropped with it unless they
are published. It is local to its context, so threads that read at once keep their notes apart.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from extremofit._core import Note, announce


@dataclass(frozen=True)
class NoteCollector:
    """The notes so far by their text, and the codes for missing that the data hold or declare."""

    muted: tuple[str, ...]
    notes: dict[str, Note] = field(default_factory=dict)
    codes_met: set[float] = field(default_factory=set)


_CURRENT: ContextVar[NoteCollector] = ContextVar("reading_notes")


@contextmanager
def collected(*muted: str) -> Iterator[NoteCollector]:
    """Collect the block's notes, other than those of the `muted` codes."""
    token = _CURRENT.set(NoteCollector(muted))
    try:
        yield _CURRENT.get()
    finally:
        _CURRENT.reset(token)


def add(note: Note) -> None:
    """Record a note. Of two with the same words, a warning prevails."""
    own = _CURRENT.get()
    if note.code not in own.muted and (note not in own.notes or note.severity == "warning"):
        own.notes[note] = note


def remark(code: str, template: str, /, **figures: Any) -> None:
    """Record something that needs no action."""
    add(Note(code, "remark", template, **figures))


def warn(code: str, template: str, /, **figures: Any) -> None:
    """Record something that the user should check. It is issued once reading has succeeded."""
    add(Note(code, "warning", template, **figures))


def extend(other: NoteCollector) -> None:
    """Record another collector's warnings and codes, and its remarks of any kind that is new."""
    codes_met().update(other.codes_met)
    known = {note.code for note in _CURRENT.get().notes.values()}
    for note in other.notes.values():
        if note.severity != "remark" or note.code not in known:
            add(note)


def codes_met() -> set[float]:
    """Return the codes for missing that the data hold or declare, to read or to add to."""
    return _CURRENT.get().codes_met


def publish(earlier: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Issue the warnings that are not among the `earlier` notes, and return all notes."""
    new = tuple(note for note in _CURRENT.get().notes.values() if note not in earlier)
    announce(new)
    return earlier + new
