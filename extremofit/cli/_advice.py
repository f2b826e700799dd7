"""The library's advice, with its options spelt as the command's flags."""

import re
from argparse import Namespace

from extremofit._core import note_of

_OPTION = re.compile(
    r"""(?<![\w(.{])([a-z_]+)=('[^']*'|"[^"]*"|True|-?\d[\d.]*(?<!\.)|)(?![\w(\[{])"""
)


def in_flags(message: object, args: Namespace) -> str:
    """Spell the remedies in a message, such as ``replicates=True``, as this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in args:
            return match[0]
        if re.fullmatch(r"""(['"])[\w.=/+-]+\1""", value):
            value = value[1:-1]
        return f"--{name.replace('_', '-')}" + ("" if value in {"", "True"} else f" {value}")

    note = note_of(message)
    # Only a message that is no note has to be searched for the options that it names.
    return _OPTION.sub(flag, str(message)) if note.code == "text" else note.worded("command")
