"""The command's entry point: results to standard output, one clear message for a mistake."""

import errno
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import Any

from extremofit.cli.flags import parse

_SIGNALLED = 128  # a shell's exit status after a signal is this plus its number
_GC_THRESHOLD = 500_000


class _TolerantStream:
    """A standard stream whose failure does not stop the work, which may have files to write."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # None, if the shell has closed it
        self.failure: OSError | None = None
        self.written: list[str] = []
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy console and a station's name

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self.written.append(text)
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            # A reader such as head has seen enough, which Windows calls an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                self.failure = error
            with suppress(OSError), open(os.devnull, "wb") as void:  # noqa: PTH123
                os.dup2(void.fileno(), self._stream.fileno())  # or Python's last flush would fail
            self._stream = io.StringIO()
        return len(text)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Without `argv` it is the whole process."""
    if argv is not None:
        return _guarded(argv)
    # Imports and compilation make millions of lasting objects, which each collection would visit.
    gc.set_threshold(_GC_THRESHOLD)
    signal.signal(signal.SIGTERM, _interrupt)
    status = _guarded(sys.argv[1:])
    if status > _SIGNALLED:
        os._exit(status)  # files are tidied by now, and Python would wait for every busy thread
    gc.freeze()  # spares the collections on the way out
    return status


def _interrupt(number: int, _: object) -> None:
    """Unwind as Ctrl-C does, so that a batch queue's time limit leaves no scratch file."""
    raise KeyboardInterrupt(number)


def _guarded(argv: Sequence[str]) -> int:
    output: Any = _TolerantStream(sys.stdout)
    errors: Any = _TolerantStream(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            status = _run(argv, output)
        except KeyboardInterrupt as stop:
            print("extremofit: interrupted", file=errors)
            status = _SIGNALLED + (stop.args[0] if stop.args else signal.SIGINT)
        if output.failure:
            print(f"extremofit: error: cannot print the result: {output.failure}", file=errors)
    return 2 if output.failure else status


def _run(argv: Sequence[str], output: _TolerantStream) -> int:
    args = parse(argv)
    # After parsing, so that --help loads nothing heavy.
    from extremofit._core import ExtremofitError, ExtremofitWarning, compiling_notice
    from extremofit.cli import commands

    def tell(kind: str, message: object) -> None:
        print(f"{kind}: {commands.in_flags(message, args)}", file=sys.stderr)

    # Where both streams go to one place, warnings follow the result, unless its notes hold them.
    held: list[object] = []
    show = held.append if _share_a_destination() else lambda message: tell("warning", message)
    progress = getattr(args, "progress", None)
    if progress is None and args.command == "demo":  # a first run, wherever its output goes
        progress = True
    status: int | None = 2
    error: object = None
    try:
        with warnings.catch_warnings(), compiling_notice.following(progress):
            warnings.simplefilter("default", ExtremofitWarning)
            warnings.showwarning = lambda message, *_, **__: show(message)
            status = commands.run(args)
    except (ExtremofitError, OSError) as caught:
        error = caught
    except MemoryError:
        error = "out of memory; read the file with --chunks, or use fewer lags"
    printed = _letters("".join(output.written)) if held else ""
    for message in held:
        if _letters(commands.in_flags(message, args)) not in printed:
            tell("warning", message)
    if error:
        tell("extremofit: error", error)
    return status or 0


def _share_a_destination() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def _letters(text: str) -> str:
    """Text without the line breaks and the capitals that a summary gives it."""
    return "".join(text.split()).lower()
