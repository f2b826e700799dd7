"""The one way in which the package compiles a numba kernel."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

from extremofit._core.progress import compiling_notice

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]


def kernel(**options: Any) -> Callable[[F], F]:
    """Compile without the GIL, with a disk cache wherever one can be written.

    Kernels are serial and run on threads (see `parallel`): numba's own `parallel=True` aborts
    the process when two threads enter it, as they do in a bootstrap or under dask.
    """
    import numba

    options |= {"no_cfunc_wrapper": True}

    def compile_(function: F) -> F:
        try:
            compiled = numba.njit(cache=True, nogil=True, **options)(function)
            source = Path(function.__code__.co_filename).read_bytes() + _kernel_sources()
        except (OSError, RuntimeError):  # read-only installation and no writable home
            return cast(F, numba.njit(nogil=True, **options)(function))
        with suppress(AttributeError):  # numba has no public hook, and no cache with its JIT off
            disk = compiled._cache
            disk._cache_file = _CheckedFiles(disk._cache_file, source)
            disk.save_overload = _optional(disk.save_overload)
        return cast(F, compiled)

    return compile_


def inner_kernel(**options: Any) -> Callable[[F], F]:
    """For a function that only kernels call; from Python it runs uncompiled.

    It compiles in half the time of a `kernel`: it needs no way in from Python, and no copy for
    each constant that it is called with.
    """
    from numba.extending import register_jitable

    return cast(Callable[[F], F], register_jitable(no_cfunc_wrapper=True, **options))


@cache
def _kernel_sources() -> bytes:
    """A digest of all files that hold kernels.

    A kernel's machine code includes the kernels that it calls, but numba checks only its own file.
    """
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return sha256(b"".join(source for source in sources if b"kernel(" in source)).digest()


def _optional(save: Callable[..., None]) -> Callable[..., None]:
    """A full disk, or a folder that has gone, costs the next run some time and nothing else."""

    def attempt(*args: Any) -> None:
        with suppress(OSError):
            save(*args)

    return attempt


class _CheckedFiles:
    """A kernel's cache files, in which whatever is damaged counts as absent.

    Damaged machine code would crash the process, so each entry has a checksum. It also covers the
    signature and the sources, since an interrupted write leaves the index pointing at an old entry.
    """

    def __init__(self, files: Any, source: bytes) -> None:
        self._files, self._source = files, zlib.crc32(source)
        self.flush = files.flush

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, code = self._files.load(key)
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        compiling_notice.give()
        return None

    def save(self, key: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        code = dumps(compiled)
        entry = self._checksum(key, code), code
        try:
            self._files.save(key, entry)
        except Exception:  # saving reads the index first, so a damaged one must be started afresh
            self.flush()
            self._files.save(key, entry)

    def _checksum(self, key: Any, code: bytes) -> int:
        return zlib.crc32(repr(key).encode() + code, self._source)
