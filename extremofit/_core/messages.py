"""What the package tells users: errors, warnings, and notes worded for Python or the command."""

import difflib
import shlex
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from importlib import import_module
from string import Formatter
from types import FrameType
from typing import Any, Literal, Self, TypeAlias, get_args

# A remark needs no action, a caution bears on how far to trust a result, and a warning is a
# caution that is also issued as an `ExtremofitWarning`.
Severity: TypeAlias = Literal["remark", "caution", "warning"]
Syntax: TypeAlias = Literal["python", "command"]
SYNTAXES = get_args(Syntax)

_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class ExtremofitError(ValueError):
    """Input that extremofit cannot use. The message names the cause and the remedy.

    It is a `ValueError`.

    Examples
    --------
    >>> import extremofit as xf
    >>> xf.empirical_extremogram([1.0, 2.0, 3.0], quantile=95)
    Traceback (most recent call last):
    extremofit.ExtremofitError: quantile must be a number between 0 and 1, not 95; for 95% write...
    """

    __module__ = "extremofit"


class ExtremofitWarning(UserWarning):
    """A result was given, but there is something about it that you should know.

    It is a `UserWarning`, so the filters of `warnings` can silence it, or make it an error.
    """

    __module__ = "extremofit"


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings unissued. `warnings.catch_warnings` would take all threads'."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Issue an `ExtremofitWarning` that points at the first caller outside the package."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "extremofit":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ExtremofitWarning, stacklevel=level)


def did_you_mean(
    given: str, known: Iterable[str], otherwise: str = "", *, cutoff: float = 0.6
) -> str:
    """The end of a message that suggests the nearest `known` name, or else says `otherwise`."""
    near = difflib.get_close_matches(given[:200], list(known), n=1, cutoff=cutoff)
    hint = f"did you mean {near[0]!r}?" if near else otherwise
    return hint and f"; {hint}"


def name_some(items: Collection[object], most: int = 6) -> str:
    """List the first few items for a message, and count the rest."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


@dataclass(frozen=True)
class Option:
    """An option that a note advises; without a `value`, the user chooses one.

    `python` and `command` replace the usual spellings, ``name=value`` and ``--name value``.
    """

    name: str
    value: str | float | bool | None = None
    python: str = ""
    command: str = ""

    def spelt(self, syntax: Syntax) -> str:
        if syntax == "python":
            return self.python or f"{self.name}={'' if self.value is None else repr(self.value)}"
        is_switch = self.value is None or self.value is True
        value = "" if is_switch else f" {shlex.quote(str(self.value))}"
        return self.command or f"--{self.name.replace('_', '-')}{value}"


class Note(str):
    """A finding. As text it is worded for Python; code asks for its `code`, never for its words.

    The `template` is the project's own text, with a field for each figure and each `Option`.
    Users' text goes into a figure, where braces are just text.

    Examples
    --------
    >>> note = Note("ties", "caution", "{share:.0%} tie; try {higher}", share=0.4,
    ...             higher=Option("quantile", 0.99))
    >>> note, note.sentence().worded("command")
    ('40% tie; try quantile=0.99', '40% tie; try --quantile 0.99.')
    """

    code: str
    severity: Severity
    figures: Mapping[str, Any]
    parts: tuple[str | Option, ...]
    _FORMAT = 1

    def __new__(cls, code: str, severity: Severity, template: str, /, **fields: Any) -> Self:
        parts: list[str | Option] = []
        for text, name, form, conversion in Formatter().parse(template):
            parts.append(text)
            if name is not None:
                value = Formatter().convert_field(fields[name], conversion)
                parts.append(value if isinstance(value, Option) else format(value, form or ""))
        figures = {k: _plain(v) for k, v in fields.items() if not isinstance(v, Option)}
        return cls._of(code, severity, figures, parts)

    @classmethod
    def _of(
        cls, code: str, severity: Severity, figures: Mapping[str, Any], parts: Iterable[Any]
    ) -> Self:
        parts = tuple(parts)
        note = super().__new__(cls, _join(parts, "python"))
        note.code, note.severity, note.figures, note.parts = code, severity, figures, parts
        return note

    @property
    def options(self) -> tuple[Option, ...]:
        """The options that mend what the note is about."""
        return tuple(part for part in self.parts if isinstance(part, Option))

    def worded(self, syntax: Syntax) -> str:
        """The text, with its options as Python or the command spells them."""
        return _join(self.parts, syntax)

    def sentence(self) -> Self:
        """With a full stop, and with a capital unless it opens with a figure or an option."""
        first, *rest = self.parts or ("",)
        opening = first[:1].upper() + first[1:] if isinstance(first, str) else first
        ending = [] if self.endswith((".", "?")) else ["."]
        return self._of(self.code, self.severity, self.figures, [opening, *rest, *ending])

    def followed_by(self, text: str) -> Self:
        """The same finding, with more words at its end."""
        return self._of(self.code, self.severity, self.figures, [*self.parts, text])

    def led_by(self, text: str, severity: Severity | None = None) -> Self:
        """The same finding, after some words that say what it is about."""
        return self._of(self.code, severity or self.severity, self.figures, [text, *self.parts])

    def to_dict(self) -> dict[str, Any]:
        """A JSON-ready copy."""
        parts = [part if isinstance(part, str) else asdict(part) for part in self.parts if part]
        about = {"code": self.code, "severity": self.severity, "figures": dict(self.figures)}
        return about | {"parts": parts}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        if stored["severity"] not in get_args(Severity):
            raise ValueError(f"a note cannot have the severity {stored['severity']!r}")
        parts = (part if isinstance(part, str) else Option(**part) for part in stored["parts"])
        return cls._of(str(stored["code"]), stored["severity"], dict(stored["figures"]), parts)

    _from_saved_form = from_dict

    @classmethod
    def of_text(cls, text: str, code: str = "text", severity: Severity = "remark") -> "Note":
        """A note as it is, or one around words that came without a code, as from an old file."""
        return text if isinstance(text, Note) else cls._of(code, severity, {}, [str(text)])

    def __reduce__(self) -> tuple[Any, ...]:
        """Tables keep their notes in `attrs`, so these too pickle as a saved form."""
        restore = import_module("extremofit.storage").restore
        return restore, ({"kind": "note", "format": self._FORMAT, **self.to_dict()},)

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def announce(notes: Iterable[Note]) -> None:
    """Issue the warnings among the notes."""
    for note in notes:
        if note.severity == "warning":
            warn(note)


def note_of(problem: object) -> Note:
    """The note that a warning was issued with, or else its text as one."""
    (message, *_) = getattr(problem, "args", None) or [problem]
    return message if isinstance(message, Note) else Note.of_text(str(problem))


def notes_to_dict(notes: Iterable[str]) -> dict[str, Any]:
    """Notes for a JSON file: as text for people, and as values."""
    values = [Note.of_text(note) for note in notes]
    return {"notes": list(map(str, values)), "note_values": [note.to_dict() for note in values]}


def notes_from_dict(stored: Mapping[str, Any]) -> tuple[Note, ...]:
    """The inverse of `notes_to_dict`. A file may hold the text alone."""
    values = {str(note): note for note in map(Note.from_dict, stored.get("note_values", ()))}
    return tuple(values.get(text) or Note.of_text(text) for text in map(str, stored["notes"]))


def _join(parts: Iterable[str | Option], syntax: Syntax) -> str:
    return "".join(part if isinstance(part, str) else part.spelt(syntax) for part in parts)


def _plain(figure: Any) -> Any:
    """A figure as JSON can hold it."""
    value = figure.item() if getattr(figure, "shape", None) == () else figure
    is_plain = isinstance(value, int | float) and abs(value) < float("inf")
    return value if is_plain else str(value)
