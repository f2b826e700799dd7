"""Gaussian fields with a given variogram on any nodes, from a factor of their covariance.

Only increments matter to a Brown-Resnick process, so each sampler may add what constant it likes.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpstrf

from extremofit._core import ExtremofitError, Floats, Note, Option, kernel
from extremofit.simulation._ziggurat import Normals

NO_VARIOGRAM = Note(
    "no-variogram",
    "warning",
    "the model is not a valid variogram at these parameters: no Gaussian process has it on these "
    "sites; {check} tells more",
    check=Option(
        "params",
        python="model.check(offsets, params=params)",
        command="'extremofit check MODEL --params'",
    ),
)


class GaussianSampler(Protocol):
    """A Gaussian field with stationary increments on a fixed list of nodes."""

    def fill(self, normals: Normals, out: Floats) -> None:
        """Write one independent field into each row of `out`."""


@dataclass(frozen=True)
class Factored:
    """A Gaussian vector as white noise times a factor, which is kept in blocks of columns."""

    blocks: list[Floats]

    def fill(self, normals: Normals, out: Floats) -> None:
        white, start = normals.draw(len(out), len(self.blocks[-1])), 0
        for block in self.blocks:
            rank, width = block.shape
            np.matmul(white[:, :rank], block, out=out[:, start : start + width])
            start += width


def _factor(covariance: Floats, scale: float) -> Factored:
    """Factorise, without jitter, a covariance computed from numbers up to `scale`."""
    size = len(covariance)
    # Nothing varies on a mirror, nor at the node that the others are relative to.
    varies = np.asarray(covariance.any(axis=0))
    square = covariance[np.ix_(varies, varies)]
    root, failed = dpotrf(square.T, overwrite_a=True) if varies.any() else (square, 0)
    if not failed:
        # Blocks leave out most zeros. SciPy's triangular product would hold the GIL.
        upper, width = np.zeros((len(root), size)), max(40, size // 64 * 8)
        upper[:, varies] = root
        ends = range(width, size + width, width)
        return Factored([upper[: varies[:end].sum(), end - width : end].copy() for end in ends])
    noise = 8 * np.sqrt(size) * np.finfo(float).eps * scale
    packed, pivots, rank, _ = dpstrf(covariance.T, tol=noise)
    upper, rest = np.triu(packed[:rank]), pivots[rank:] - 1
    _require_explained(covariance[np.ix_(rest, rest)] - upper[:, rank:].T @ upper[:, rank:], scale)
    return Factored([upper[:, np.argsort(pivots)]])


def _require_explained(remainder: Floats, scale: float) -> None:
    """What a factor leaves of a true covariance is rounding; anything more refutes the model."""
    if np.abs(remainder).max(initial=0) > 1e-9 * scale:
        raise ExtremofitError(NO_VARIOGRAM)


@dataclass(frozen=True)
class Mirrored:
    """A field whose law is the same in a mirror, so that its even and odd parts are independent.

    The nodes form a block of some `shape`, and the mirror reverses its middle axis. Two factors
    of half the size take half the work to apply, and a quarter to compute.
    """

    even: GaussianSampler
    odd: GaussianSampler
    shape: tuple[int, int, int]

    def fill(self, normals: Normals, out: Floats) -> None:
        before, length, after = self.shape
        half = (length + 1) // 2
        even, odd = np.empty((2, len(out), before * half * after))
        self.even.fill(normals, even)
        self.odd.fill(normals, odd)
        if after == 1:
            _unfold(even.reshape(-1, half), odd.reshape(-1, half), out.reshape(-1, length))
            return
        block, parts = out.reshape(-1, length, after), (-1, half, after)
        np.add(even.reshape(parts), odd.reshape(parts), out=block[:, :half])
        np.subtract(even.reshape(parts), odd.reshape(parts), out=block[:, ::-1][:, :half])


@kernel()
def _unfold(even: Floats, odd: Floats, out: Floats) -> None:
    last = out.shape[1] - 1
    for row in range(len(out)):
        for i in range(even.shape[1]):
            out[row, i] = even[row, i] + odd[row, i]
        for i in range(even.shape[1]):
            out[row, np.uint64(last - i)] = even[row, i] - odd[row, i]


def factorise(gaps: Floats, box: tuple[int, ...] = ()) -> GaussianSampler:
    """A sampler for the matrix of the variogram between all pairs of nodes, which may fill a `box`.

    As delta(-h) = delta(h), a line or a box can be mirrored from last to first. A large rectangle
    may have a mirror for each axis.
    """
    scale, count = float(gaps.max()), len(gaps)
    if len(box) == 2 and math.prod(box) == count >= 512:
        mirrors = [(1, box[0], box[1]), ((box[0] + 1) // 2, box[1], 1)]
        if _has_mirror(gaps, mirrors[0], scale):
            return _split(gaps, mirrors, scale)
    has_mirror = count >= 127 and _has_mirror(gaps, (1, count, 1), scale)
    return _split(gaps, [(1, count, 1)] * has_mirror, scale)


def _has_mirror(gaps: Floats, shape: tuple[int, int, int], scale: float) -> bool:
    block, half = gaps.reshape(shape * 2), (shape[1] + 1) // 2
    return bool(np.abs(block[:, :half] - np.flip(block, (1, 4))[:, :half]).max() <= 1e-13 * scale)


def _split(
    gaps: Floats, mirrors: list[tuple[int, int, int]], scale: float, *, odd: bool = False
) -> GaussianSampler:
    """Once a part is `odd` in some mirror it has no free constant, and its covariance is -gaps."""
    if not mirrors:
        return _factor(-gaps if odd else _relative_to_last(gaps), scale)
    shape, *others = mirrors
    half = (shape[1] + 1) // 2
    block, size = gaps.reshape(shape * 2)[:, :half], shape[0] * half * shape[2]
    near, far = (part[..., :half, :].reshape(size, size) for part in (block, np.flip(block, 4)))
    even = _split((near + far) / 2, others, scale, odd=odd)
    return Mirrored(even, _split((near - far) / 2, others, scale, odd=True), shape)


def _relative_to_last(gaps: Floats) -> Floats:
    covariance = gaps[-1] - gaps
    covariance += gaps[-1][:, None] - gaps[-1, -1]
    covariance[-1] = covariance[:, -1] = 0  # whatever rounding left there
    return np.asarray(covariance)


@dataclass(frozen=True)
class Brownian:
    """delta = |a - b| on a line: independent increments with these standard deviations."""

    deviations: Floats

    def fill(self, normals: Normals, out: Floats) -> None:
        np.cumsum(normals.draw(*out.shape) * self.deviations, axis=1, out=out)


@dataclass(frozen=True)
class Linear:
    """delta = (a - b)**2 on a line: a random slope."""

    places: Floats

    def fill(self, normals: Normals, out: Floats) -> None:
        np.multiply(np.sqrt(2) * normals.draw(len(out), 1), self.places, out=out)


class White:
    """Independent normal numbers, which the sweep turns into the first steps of a random walk."""

    def fill(self, normals: Normals, out: Floats) -> None:
        out[:] = normals.draw(*out.shape)
