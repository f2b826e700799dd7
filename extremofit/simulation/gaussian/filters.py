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

from extremofit._core import ExtremofitError, Floats, Ints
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
    def around(cls, length: int, lag: int, ratio: float, share: float = 0.35) -> "Circle":
        """With `ratio` times the decorrelation `lag` to close in, and a `share` of that flat."""
        spare = length - 1 - lag
        period = fft.next_fast_len(spare + math.ceil(ratio * lag) + 1, real=True)
        # Where the correlation outlasts the axis, the two ends of the taper add up to 1.
        room = math.ceil(ratio * lag) + 1 if spare else period
        flat = min(lag, round((0.35 if spare else share) * room))
        return cls(length, period, flat, room - flat)

    @property
    def lags(self) -> range:
        return range(1 - self.end, self.end)

    @property
    def taper(self) -> Floats:
        fall = np.clip((np.abs(self.lags) - self.flat) / (self.end - self.flat), 0, 1)
        return np.asarray(np.cos(np.pi / 2 * fall) ** 2)

    def fold(self, table: NDArray[Any], axis: int) -> NDArray[Any]:
        """Taper a table over `lags`, and wrap it around the circle."""
        table, zero = np.moveaxis(table, axis, 0), self.end - 1
        taper = self.taper.astype(table.dtype).reshape(-1, *[1] * (table.ndim - 1))
        folded = np.empty_like(table, shape=(self.period, *table.shape[1:]))
        np.multiply(table[zero:], taper[zero:], out=folded[: self.end])
        folded[self.end :] = 0
        folded[self.period - zero :] += table[:zero] * taper[:zero]
        return np.moveaxis(folded, 0, axis)


@dataclass(frozen=True)
class TwistedTorus:
    """Circles whose product is a torus. Once around `axis` also moves by `twist` along the others.

    An advected field is correlated along a ridge. With a twist the ridge runs into itself, where it
    would otherwise run beside itself, which no correlation can do.

    A line is what runs along `axis` at one frequency of each of the other axes.
    """

    circles: Sequence[Circle]
    axis: int = 0
    twist: tuple[int, ...] = ()

    def twisted(self, axis: int, velocity: Floats) -> "TwistedTorus":
        """With the twist by which a `velocity`, in cells of each axis, leads around `axis`."""
        twist = np.round(velocity * round(self.periods[axis] / velocity[axis])).astype(int)
        return TwistedTorus(self.circles, axis, tuple(np.delete(twist, axis).tolist()))

    @property
    def periods(self) -> list[int]:
        return [circle.period for circle in self.circles]

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.circles)) if axis != self.axis]

    @property
    def shear(self) -> Ints:
        """For each lag along `axis`, the cells by which the ridge lies aside on each axis.

        Tapers in space are centred there. One that cut across the ridge would ring.
        """
        circle, slopes = self.circles[self.axis], np.zeros(len(self.circles))
        slopes[self.others[: len(self.twist[:-1])]] = self.twist[:-1]
        return np.outer(np.arange(circle.end) / circle.period, slopes).round().astype(np.int64)

    def lines(self, table: Singles) -> NDArray[Any]:
        """Each line's covariances, from correlations at the circles' lags plus the `shear`.

        Along `axis` the lags start at 0.
        """
        for axis in self.others:
            table = self.circles[axis].fold(table, axis)
        lines = np.asarray(fft.rfftn(table, axes=self.others)) if self.others else table
        places = np.ix_(*map(range, lines.shape))
        for axis in np.flatnonzero(self.shear.any(axis=0)).tolist():
            turns = self.shear[places[self.axis], axis] * places[axis] / self.periods[axis]
            lines *= np.exp(-2j * np.pi * turns).astype(lines.dtype)
        return lines

    def spectrum(self, lines: NDArray[Any]) -> Singles:
        """The eigenvalues for these covariances, which are overwritten."""
        circle = self.circles[self.axis]
        # The negative lags add the complex conjugate of what the positive ones do.
        factors = np.append(1, 2 * circle.taper[circle.end :]).astype(np.float32)
        lines *= np.expand_dims(factors, self.others)
        transform = fft.fft if self.others else fft.rfft
        return np.asarray(transform(self._shift_phase(lines, 1), circle.period, self.axis).real)

    def to_lines(self, waves: NDArray[Any]) -> NDArray[Any]:
        """The inverse transform along `axis`, on its `length`. `waves` may be overwritten."""
        return self._shift_phase(
            self._inverse(waves, self.axis, self.circles[self.axis].length), -1
        )

    def from_lines(self, lines: NDArray[Any], lengths: Sequence[int]) -> Singles:
        """The inverse transform along the other axes, on a corner of the torus."""
        for axis in self.others:
            lines = self._inverse(lines, axis, lengths[axis])
        return lines

    def _inverse(self, waves: NDArray[Any], axis: int, length: int) -> NDArray[Any]:
        later = len(self.circles) - 1 - axis
        transform = fft.ifft if later else fft.irfft
        values = transform(waves, self.periods[axis], -1 - later, "forward", overwrite_x=True)
        return np.asarray(values[(..., slice(length), *[slice(None)] * later)])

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

    def cross_correlation(self, other: Self) -> Floats:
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

    @classmethod
    def of(cls, correlation: Floats, sites: int) -> "Dense":
        return cls(correlation_root(correlation).astype(np.float32), sites)

    @property
    def width(self) -> int:
        return len(self.root)

    def apply(self, noise: Singles) -> Singles:
        return noise @ self.root

    def cross_correlation(self, other: Self) -> Floats:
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

    def cross_correlation(self, other: Self) -> Floats:
        half = (self.even * other.even).sum(axis=0, dtype=float)
        half += (self.odd * other.odd).sum(axis=0, dtype=float)
        return np.append(half, half[: len(self.odd)][::-1]).reshape(self.sites, -1)


def _real_frequencies(period: int) -> list[int]:
    """The frequencies of a real FFT that are their own conjugates."""
    return [0] if period % 2 else [0, -1]


@dataclass(frozen=True)
class Periodic:
    """The filter for a box, by circulant embedding. The noise is read as the field's spectrum.

    A twist suits the part of a field that is advected, but not the part that varies everywhere
    at once. So the `exact` lines are not embedded, and have the `roots` of their Toeplitz matrices.
    """

    torus: TwistedTorus
    amplitudes: Singles
    exact: tuple[Ints, ...]
    roots: NDArray[np.complex64]

    @classmethod
    def of(
        cls, torus: TwistedTorus, table: Singles, exact: tuple[Ints, ...] = ()
    ) -> tuple["Periodic", Singles]:
        """The filter for a table of correlations, and those that it gives.

        The latter are for lags from 0 along the torus's own axis, and all around the others.
        """
        wanted, spectrum, lines = _embed(torus, table)
        halved, length = _real_frequencies(torus.periods[-1]), torus.circles[torus.axis].length
        roots = np.zeros((0, 0, 0), np.complex64)
        if exact:
            apart, rows = np.arange(length)[:, None] - np.arange(length), wanted[exact]
            roots = symmetric_root(np.where(apart < 0, rows[:, -apart].conj(), rows[:, apart]))
            squares = roots @ roots
            means = [squares.diagonal(-lag, 1, 2).mean(axis=1) for lag in range(length)]
            np.moveaxis(lines, torus.axis, -1)[exact] = np.transpose(means)
            np.moveaxis(spectrum, torus.axis, -1)[exact] = 0
            roots[np.isin(exact[-1], np.mod(halved, spectrum.shape[-1]))] *= 2**0.5
        given = torus.from_lines(lines, torus.periods)
        variance = float(given.flat[0])
        spectrum /= 2 * variance
        spectrum[..., halved] *= 2  # they lose their imaginary half
        return cls(torus, np.sqrt(spectrum), exact, roots / (2 * variance) ** 0.5), given / variance

    @property
    def width(self) -> int:
        return 2 * self.amplitudes.size

    def apply(self, noise: Singles) -> Singles:
        torus, white = self.torus, noise.view(np.complex64).reshape(-1, *self.amplitudes.shape)
        lines = torus.to_lines(white * self.amplitudes)
        if self.exact:
            chosen: tuple[Any, ...] = (slice(None), *self.exact)
            axis = torus.axis + 1
            own = np.moveaxis(white, axis, -1)[chosen][..., : self.roots.shape[1], None]
            np.moveaxis(lines, axis, -1)[chosen] = (self.roots @ own)[..., 0]
        return torus.from_lines(lines, [c.length for c in torus.circles]).reshape(len(noise), -1)

    def cross_correlation(self, other: Self) -> Floats:
        torus = self.torus
        shares = np.full(self.amplitudes.shape[-1], 4.0)
        shares[_real_frequencies(torus.periods[-1])] = 1
        power = (self.amplitudes * other.amplitudes).reshape(-1, len(shares))
        alike = np.full((1, 1), power.sum(axis=0, dtype=float) @ shares)
        if not self.exact:
            return alike
        along = shares[self.exact[-1]] @ (self.roots * other.roots.conj()).real.sum(axis=2)
        cells = [circle.length for circle in torus.circles[:-1]]
        by_cell = np.broadcast_to(np.expand_dims(along, torus.others[:-1]), cells)
        return np.asarray(alike + by_cell.reshape(-1, 1))


def _embed(torus: TwistedTorus, table: Singles) -> tuple[NDArray[Any], Singles, NDArray[Any]]:
    """The lines' covariances (..., length), the spectrum without negative values, and its lines."""
    lines, circle = torus.lines(table), torus.circles[torus.axis]
    kept = circle.length if torus.twist else 0  # only a twisted torus has exact lines
    wanted = np.moveaxis(lines, torus.axis, -1)[..., :kept] * circle.period
    spectrum = np.maximum(torus.spectrum(lines), 0)
    return wanted, spectrum, torus.to_lines(spectrum)


def worst_lines(torus: TwistedTorus, table: Singles, count: int) -> tuple[Ints, ...]:
    """The indices of the `count` lines whose embedding misses their covariances most."""
    wanted, _, given = _embed(torus, table)
    errors = np.abs(np.moveaxis(given, torus.axis, -1) - wanted).max(axis=-1)
    return np.unravel_index(np.argsort(-errors, axis=None)[:count], errors.shape)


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

    def cross_correlation(self, other: Self) -> Floats:
        by_wave = (self.roots * other.roots.conj()).real.sum(axis=2, dtype=float)
        by_wave[_real_frequencies(self.block)] /= 2
        return np.asarray(2 * by_wave.sum(axis=0)[:, None] / self.block)


@dataclass(frozen=True)
class Thinned:
    """A filter over `span` consecutive steps, of which only `steps` are kept."""

    whole: Filter
    span: int
    steps: Ints

    @property
    def width(self) -> int:
        return self.whole.width

    def apply(self, noise: Singles) -> Singles:
        series = self.whole.apply(noise).reshape(len(noise), -1, self.span)
        return series[..., self.steps].reshape(len(noise), -1)

    def cross_correlation(self, other: Self) -> Floats:
        return self.whole.cross_correlation(other.whole)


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

    def cross_correlation(self, other: Self) -> Floats:
        return self.space.cross_correlation(other.space) * self.time.cross_correlation(other.time)


def _in_batches(apply: Callable[[Singles], Singles], rows: Singles) -> Singles:
    """Apply a filter to as many rows at a time as stay in the cache."""
    size = max(1, 2**19 // rows.shape[1])
    return np.concatenate([apply(rows[i : i + size]) for i in range(0, len(rows), size)])
