"""Closing the axes of a lattice into circles, so that waves diagonalise a correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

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
class Torus:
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
        waves = self._turn(fft.rfftn(table, axes=self.others), 1)
        return np.asarray(fft.fft(waves, axis=self.axis, overwrite_x=True).real)

    def add_waves(self, waves: NDArray[Any], lengths: Sequence[int]) -> Singles:
        """The sums of `waves`, which may be overwritten, on a corner of the torus."""
        last = len(lengths) - 1
        for axis in [self.axis, *self.others][:-1]:
            waves = fft.ifft(waves, axis=axis - last - 1, norm="forward", overwrite_x=True)
            waves = waves[(slice(None),) * (waves.ndim - last - 1 + axis) + (slice(lengths[axis]),)]
            waves = self._turn(waves, -1) if axis == self.axis else waves
        return np.asarray(fft.irfft(waves, self.periods[-1], norm="forward")[..., : lengths[-1]])

    def _turn(self, waves: NDArray[Any], sign: int) -> NDArray[Any]:
        """Take the twist out of the waves along the other axes, or put it back, in place."""
        shape = waves.shape[-len(self.circles) :]
        places = np.ix_(*map(range, shape))
        for axis, twist in zip(self.others, self.twist, strict=False):
            turns = twist * places[axis] / self.periods[axis] * places[self.axis]
            waves *= np.exp(sign * 2j * np.pi * turns / self.periods[self.axis]).astype(waves.dtype)
        return waves
