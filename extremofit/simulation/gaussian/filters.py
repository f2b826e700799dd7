"""Linear filters that turn white noise into stationary Gaussian fields of unit variance.

Each filter is the symmetric root of its correlation. So the fields that one noise gives for several
correlations are as highly correlated as they can be. On a lattice, the axes are closed into circles
(circulant embedding), so that the Fourier transform diagonalises the correlation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from extremofit._core import ExtremofitError, Floats
from extremofit.simulation.gaussian.intrinsic import NO_VARIOGRAM

Singles = NDArray[np.float32]


@dataclass(frozen=True)
class Circle:
    """An axis of `length` points on a circle of `period`.

    The correlation is kept up to the lag `flat`, and tapered to 0 at the lag `end`.
    """

    length: int
    period: int
    flat: int
    end: int

    @classmethod
    def around(cls, length: int, reach: int, ratio: float, share: float = 0.35) -> "Circle":
        """With `ratio` times the correlation's `reach` to close in, and a `share` of that flat."""
        spare = length - 1 - reach
        period = fft.next_fast_len(spare + math.ceil(ratio * reach) + 1, real=True)
        # Where the correlation outlasts the axis, the two ends of the taper add up to 1.
        room = math.ceil(ratio * reach) + 1 if spare else period
        flat = min(reach, round((0.35 if spare else share) * room))
        return cls(length, period, flat, room - flat)

    @property
    def lags(self) -> range:
        return range(1 - self.end, self.end)

    def fold(self, table: NDArray[Any], axis: int, twist: tuple[int, ...] = ()) -> NDArray[Any]:
        """Taper a table over `lags`, and wrap it around the circle, with a `twist` of the rest."""
        table = np.moveaxis(table, axis, 0)
        fall = np.clip((np.abs(self.lags) - self.flat) / (self.end - self.flat), 0, 1)
        taper = (np.cos(np.pi / 2 * fall) ** 2).astype(table.dtype)
        taper, zero = taper.reshape(-1, *[1] * (table.ndim - 1)), self.end - 1
        folded = np.empty_like(table, shape=(self.period, *table.shape[1:]))
        np.multiply(table[zero:], taper[zero:], out=folded[: self.end])
        folded[self.end :] = 0
        behind = table[:zero] * taper[:zero]
        folded[self.period - zero :] += (
            np.roll(behind, twist, tuple(range(1, table.ndim))) if twist else behind
        )
        return np.moveaxis(folded, 0, axis)


@dataclass(frozen=True)
class TwistedTorus:
    """Circles whose product is a torus. Once around `axis` also moves by `twist` along the others.

    A drifting field is correlated along a ridge. With a twist the ridge runs into itself, where it
    would else run beside itself, which no correlation can do.
    """

    circles: Sequence[Circle]
    axis: int = 0
    twist: tuple[int, ...] = ()

    @property
    def periods(self) -> list[int]:
        return [circle.period for circle in self.circles]

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.circles)) if axis != self.axis]

    def spectrum(self, table: Singles) -> Singles:
        """The eigenvalues for a table of correlations over the lags of the circles."""
        for axis in self.others:
            table = self.circles[axis].fold(table, axis)
        table = self.circles[self.axis].fold(table, self.axis, self.twist)
        if not self.others:
            return np.asarray(fft.rfft(table).real)
        waves = self._shift_phase(fft.rfftn(table, axes=self.others), 1)
        return np.asarray(fft.fft(waves, axis=self.axis, overwrite_x=True).real)

    def inverse_fft(self, waves: NDArray[Any], lengths: Sequence[int]) -> Singles:
        """The inverse transform of `waves`, which may be overwritten, on a corner of the torus."""
        last = len(lengths) - 1
        for axis in [self.axis, *self.others][:-1]:
            waves = fft.ifft(waves, axis=axis - last - 1, norm="forward", overwrite_x=True)
            waves = waves[(slice(None),) * (waves.ndim - last - 1 + axis) + (slice(lengths[axis]),)]
            waves = self._shift_phase(waves, -1) if axis == self.axis else waves
        return np.asarray(fft.irfft(waves, self.periods[-1], norm="forward")[..., : lengths[-1]])

    def _shift_phase(self, waves: NDArray[Any], sign: int) -> NDArray[Any]:
        """Take the twist out of the waves along the other axes, or put it back, in place."""
        shape = waves.shape[-len(self.circles) :]
        places = np.ix_(*map(range, shape))
        for axis, twist in zip(self.others, self.twist, strict=False):
            turns = twist * places[axis] / self.periods[axis] * places[self.axis]
            waves *= np.exp(sign * 2j * np.pi * turns / self.periods[self.axis]).astype(waves.dtype)
        return waves


class Filter(Protocol):
    """Maps rows of `width` white numbers to rows of values, with time running fastest."""

    @property
    def width(self) -> int: ...

    def apply(self, noise: Singles) -> Singles: ...

    def likeness(self, other: Self) -> Floats:
        """The correlation of the two fields at each point: (sites or 1, steps or 1)."""


def symmetric_root(matrices: NDArray[Any]) -> NDArray[Any]:
    """The root of each Hermitian matrix, without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(scaled @ vectors.conj().swapaxes(-1, -2))


def correlation_root(correlation: Floats) -> Floats:
    """The symmetric root of a correlation matrix, which may be singular but not indefinite."""
    root = symmetric_root(correlation)
    return np.asarray(root / _deviations(np.einsum("ij,ij->i", root, root)))


def _deviations(variances: Floats) -> Floats:
    """Without its negative eigenvalues, an indefinite correlation has variances above 1."""
    if not variances.max() < 1 + 1e-7:
        raise ExtremofitError(NO_VARIOGRAM)
    return np.sqrt(variances)


@dataclass(frozen=True)
class Dense:
    """The exact filter for any points: the root of their correlation matrix."""

    root: Singles
    sites: int

    @property
    def width(self) -> int:
        return len(self.root)

    def apply(self, noise: Singles) -> Singles:
        return noise @ self.root

    def likeness(self, other: Self) -> Floats:
        return np.asarray((self.root * other.root).sum(axis=0, dtype=float).reshape(self.sites, -1))


@dataclass(frozen=True)
class MirroredFilter:
    """The exact filter for points that are symmetric under reflection, as a grid's are.

    A field's even and odd parts are then independent, which halves each matrix.
    """

    even: Singles
    odd: Singles
    sites: int

    @classmethod
    def of(cls, correlation: Floats, sites: int) -> "MirroredFilter":
        pairs = len(correlation) // 2
        half = len(correlation) - pairs
        near, far = correlation[:half, :half], correlation[:half, ::-1][:, :half]
        alone = np.where(np.arange(half) < pairs, 1, 0.5**0.5)  # a middle point is its own mirror
        even = symmetric_root((near + far) * np.outer(alone, alone) / 2) / alone
        odd = np.pad(symmetric_root((near - far)[:pairs, :pairs] / 2), ((0, 0), (0, half - pairs)))
        deviations = _deviations((even**2).sum(axis=0) + (odd**2).sum(axis=0))
        even, odd = even / deviations, odd / deviations
        return cls(even.astype(np.float32), odd.astype(np.float32), sites)

    @property
    def width(self) -> int:
        return len(self.even) + len(self.odd)

    def apply(self, noise: Singles) -> Singles:
        half, values = len(self.even), np.empty_like(noise)
        even, odd = noise[:, :half] @ self.even, noise[:, half:] @ self.odd
        np.add(even, odd, out=values[:, :half])
        np.subtract(even, odd, out=values[:, ::-1][:, :half])
        return values

    def likeness(self, other: Self) -> Floats:
        half = (self.even * other.even).sum(axis=0, dtype=float)
        half += (self.odd * other.odd).sum(axis=0, dtype=float)
        return np.append(half, half[: len(self.odd)][::-1]).reshape(self.sites, -1)


def _real_frequencies(period: int) -> list[int]:
    """The frequencies of a real FFT that are their own conjugates."""
    return [0] if period % 2 else [0, -1]


@dataclass(frozen=True)
class Periodic:
    """The filter for a box, by circulant embedding. The noise is read as the field's spectrum."""

    torus: TwistedTorus
    amplitudes: Singles

    @classmethod
    def of(cls, torus: TwistedTorus, table: Singles) -> tuple["Periodic", Singles]:
        """The filter for a table of correlations, and those that it gives.

        They are for lags from 0 along the torus's own axis, and all around the others.
        """
        spectrum, lengths = np.maximum(torus.spectrum(table), 0), torus.periods
        lengths[torus.axis] = torus.circles[torus.axis].length
        given = torus.inverse_fft(spectrum, lengths)
        variance = float(given.flat[0])
        spectrum /= 2 * variance
        spectrum[..., _real_frequencies(torus.periods[-1])] *= 2  # they lose their imaginary half
        return cls(torus, np.sqrt(spectrum)), given / variance

    @property
    def width(self) -> int:
        return 2 * self.amplitudes.size

    def apply(self, noise: Singles) -> Singles:
        waves = noise.view(np.complex64).reshape(-1, *self.amplitudes.shape) * self.amplitudes
        lengths = [circle.length for circle in self.torus.circles]
        return self.torus.inverse_fft(waves, lengths).reshape(len(noise), -1)

    def likeness(self, other: Self) -> Floats:
        power = (self.amplitudes * other.amplitudes).reshape(-1, self.amplitudes.shape[-1])
        by_wave = power.sum(axis=0, dtype=float)
        by_wave[_real_frequencies(self.torus.periods[-1])] /= 4
        return np.full((1, 1), 4 * by_wave.sum())


@dataclass(frozen=True)
class CrossSpectral:
    """The filter for any sites in time: a root of their cross-spectral matrix at each frequency.

    A record much longer than its decorrelation time is filtered in blocks that share `overlap`
    steps of noise.
    """

    roots: NDArray[np.complex64]
    length: int
    block: int
    overlap: int

    @classmethod
    def of(cls, circle: Circle, table: Floats, length: int) -> tuple["CrossSpectral", Floats]:
        """The filter for correlations (lags, n, n), and those that it gives around a block."""
        roots = symmetric_root(fft.rfft(circle.fold(table, 0), axis=0))
        block, overlap = circle.period, 0
        if length > circle.length:
            taps = fft.fftshift(fft.irfft(roots, block, axis=0), axes=0)
            block, overlap = 4 * block, block
            roots = fft.rfft(taps, block, axis=0)
        given = fft.irfft(roots @ roots.conj().swapaxes(1, 2), block, axis=0)
        deviations = np.sqrt(given[0].diagonal())[:, None]
        roots = (roots / deviations).astype(np.complex64)
        return cls(roots, length, block, overlap), given / deviations / deviations.T

    @property
    def width(self) -> int:
        hop = self.block - self.overlap
        return int(self.roots.shape[1] * (math.ceil(self.length / hop) * hop + self.overlap))

    def apply(self, noise: Singles) -> Singles:
        count, sites = len(noise), self.roots.shape[1]
        blocks = sliding_window_view(noise.reshape(count, sites, -1), self.block, axis=2)
        waves = fft.rfft(blocks[:, :, :: self.block - self.overlap]).transpose(3, 1, 0, 2)
        mixed = self.roots @ np.ascontiguousarray(waves).reshape(len(waves), sites, -1)
        values = fft.irfft(mixed.reshape(waves.shape).transpose(2, 1, 3, 0), self.block)
        series = values[..., self.overlap :].reshape(count, sites, -1)
        return np.asarray(series[..., : self.length].reshape(count, -1))

    def likeness(self, other: Self) -> Floats:
        by_wave = (self.roots * other.roots.conj()).real.sum(axis=2, dtype=float)
        by_wave[_real_frequencies(self.block)] /= 2
        return np.asarray(2 * by_wave.sum(axis=0)[:, None] / self.block)


@dataclass(frozen=True)
class Thinned:
    """A filter over `span` consecutive steps, of which only `steps` are kept."""

    whole: Filter
    span: int
    steps: NDArray[np.int64]

    @property
    def width(self) -> int:
        return self.whole.width

    def apply(self, noise: Singles) -> Singles:
        series = self.whole.apply(noise).reshape(len(noise), -1, self.span)
        return series[..., self.steps].reshape(len(noise), -1)

    def likeness(self, other: Self) -> Floats:
        return self.whole.likeness(other.whole)


@dataclass(frozen=True)
class Separable:
    """A correlation in space times one in time, as a variogram that adds the two gives."""

    space: Filter
    time: Filter

    @property
    def width(self) -> int:
        return self.space.width * self.time.width

    def apply(self, noise: Singles) -> Singles:
        maps = _in_batches(self.space.apply, noise.reshape(-1, self.space.width))
        series = maps.reshape(len(noise), self.time.width, -1).swapaxes(1, 2)
        rows = np.ascontiguousarray(series).reshape(-1, self.time.width)
        return _in_batches(self.time.apply, rows).reshape(len(noise), -1)

    def likeness(self, other: Self) -> Floats:
        return self.space.likeness(other.space) * self.time.likeness(other.time)


def _in_batches(apply: Callable[[Singles], Singles], rows: Singles) -> Singles:
    """Apply a filter to as many rows at a time as stay in the cache."""
    size = max(1, 2**19 // rows.shape[1])
    return np.concatenate([apply(rows[i : i + size]) for i in range(0, len(rows), size)])
