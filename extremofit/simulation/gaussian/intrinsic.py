"""Gaussian fields with stationary increments and a given variogram, exactly.

On any nodes they come from a Cholesky factor of their covariance. Only increments matter to a
Brown-Resnick process, so each sampler may add what constant it likes.

On a box of a lattice they come from circulant embedding, in memory proportional to the box. That is
exact if the torus has the right variogram at every lag of the box and no negative eigenvalue. Both
are checked, and None is returned if either fails.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.linalg.lapack import dpotrf, dpstrf

from extremofit._core import ExtremofitError, Floats, Note, Option
from extremofit.simulation.normals import Normals
from extremofit.simulation.sampler import Delta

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

_MAX_TORUS = 2**23


# Writes an independent field with stationary increments, on a fixed list of nodes, into each row of
# an array. Each `fill_` function is one, once its leading arguments are bound.
GaussianSampler = Callable[[Normals, Floats], None]


def fill_brownian(deviations: Floats, normals: Normals, out: Floats) -> None:
    """delta = |a - b| on a line: independent increments with these standard deviations."""
    np.cumsum(normals.draw(*out.shape) * deviations, axis=1, out=out)


def fill_slope(places: Floats, normals: Normals, out: Floats) -> None:
    """delta = (a - b)**2 on a line: a random slope."""
    np.multiply(np.sqrt(2) * normals.draw(len(out), 1), places, out=out)


def fill_white(normals: Normals, out: Floats) -> None:
    """White noise, which the sweep turns into the first steps of a random walk."""
    out[:] = normals.draw(*out.shape)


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
        return partial(fill_factored, _factor(-gaps if odd else _relative_to_last(gaps), scale))
    shape, *others = mirrors
    half = (shape[1] + 1) // 2
    block, size = gaps.reshape(shape * 2)[:, :half], shape[0] * half * shape[2]
    near, far = (part[..., :half, :].reshape(size, size) for part in (block, np.flip(block, 4)))
    even = _split((near + far) / 2, others, scale, odd=odd)
    return partial(fill_mirrored, [even, _split((near - far) / 2, others, scale, odd=True)], shape)


def _relative_to_last(gaps: Floats) -> Floats:
    covariance = gaps[-1] - gaps
    covariance += gaps[-1][:, None] - gaps[-1, -1]
    covariance[-1] = covariance[:, -1] = 0  # whatever rounding left there
    return np.asarray(covariance)


def _factor(covariance: Floats, scale: float) -> list[Floats]:
    """The Cholesky factor, in blocks of columns, of a covariance from numbers up to `scale`."""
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
        return [upper[: varies[:end].sum(), end - width : end].copy() for end in ends]
    noise = 8 * np.sqrt(size) * np.finfo(float).eps * scale
    packed, pivots, rank, _ = dpstrf(covariance.T, tol=noise)
    upper, rest = np.triu(packed[:rank]), pivots[rank:] - 1
    # What a pivoted factor leaves of a true covariance is rounding; more refutes the model.
    remainder = covariance[np.ix_(rest, rest)] - upper[:, rank:].T @ upper[:, rank:]
    if np.abs(remainder).max(initial=0) > 1e-9 * scale:
        raise ExtremofitError(NO_VARIOGRAM)
    return [upper[:, np.argsort(pivots)]]


def fill_factored(blocks: list[Floats], normals: Normals, out: Floats) -> None:
    """White noise times a factor."""
    white, start = normals.draw(len(out), len(blocks[-1])), 0
    for block in blocks:
        rank, width = block.shape
        np.matmul(white[:, :rank], block, out=out[:, start : start + width])
        start += width


def fill_mirrored(
    halves: list[GaussianSampler], shape: tuple[int, int, int], normals: Normals, out: Floats
) -> None:
    """A field that is symmetric under reflection, so its even and odd parts are independent.

    The nodes form a block of some `shape`, and the mirror reverses its middle axis. Two factors
    of half the size take half the work to apply, and a quarter to compute.
    """
    before, length, after = shape
    half = (length + 1) // 2
    even, odd = np.empty((2, len(out), before * half * after))
    for fill, part in zip(halves, (even, odd), strict=True):
        fill(normals, part)
    block, parts = out.reshape(-1, length, after), (-1, half, after)
    np.add(even.reshape(parts), odd.reshape(parts), out=block[:, :half])
    np.subtract(even.reshape(parts), odd.reshape(parts), out=block[:, ::-1][:, :half])


def on_cells(delta: Delta, basis: Floats, ranges: list[range]) -> Floats:
    """Evaluate delta at ``cell @ basis`` for all cells in a product of ranges."""
    axes = np.meshgrid(*(np.arange(r.start, r.stop, dtype=float) for r in ranges), indexing="ij")
    return delta(np.stack(axes, axis=-1).reshape(-1, len(ranges)) @ basis).reshape(axes[0].shape)


def _amplitudes(eigenvalues: Floats, noise: float) -> Floats | None:
    """What to multiply complex white noise by, unless an eigenvalue is negative beyond `noise`."""
    if not eigenvalues.min() >= -noise:
        return None
    return np.asarray(np.sqrt(np.maximum(eigenvalues, 0) / eigenvalues.size))


def _periodic_fields(
    amplitudes: Floats, box: tuple[int, ...], normals: Normals, count: int
) -> Iterator[tuple[slice, NDArray[np.complex128]]]:
    """Yield `count` fields on the corner `box` of the torus, a few rows at a time.

    They come in pairs: the real and the imaginary part are independent.
    """
    chunk, twice = 2 * max(1, 2**15 // amplitudes.size), np.repeat(amplitudes, 2, axis=-1)
    for start in range(0, count, chunk):
        rows = min(chunk, count - start)
        noise = normals.draw((rows + 1) // 2, *twice.shape)
        waves = np.multiply(noise, twice, out=noise).view(complex)
        for axis in range(len(box), 0, -1):
            waves = fft.fft(waves, axis=axis, overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(box[axis - 1]),)]
        yield slice(start, start + rows), waves


def _split_complex(pairs: NDArray[np.complex128], out: Floats) -> Floats:
    out[::2], out[1::2] = pairs.real, pairs.imag[: len(out) // 2]
    return out


def fill_line(amplitudes: Floats, normals: Normals, out: Floats) -> None:
    """A field on a line, as the running sum of its stationary increments (Davies and Harte)."""
    for rows, steps in _periodic_fields(amplitudes, out.shape[1:], normals, len(out)):
        _split_complex(steps.cumsum(axis=1), out[rows])


def embed_line(delta: Delta, basis: Floats, length: int) -> GaussianSampler | None:
    """A sampler for `length` consecutive points of a line."""
    for padding in (1, 2, 4):
        half = fft.next_fast_len(padding * length, real=True)
        if 2 * half > _MAX_TORUS:
            break
        gaps = on_cells(delta, basis, [range(-1, half + 2)])
        spectrum = fft.dct(np.diff(gaps, 2), type=1)
        noise = 16 * math.sqrt(half) * np.finfo(float).eps * gaps.max()
        amplitudes = _amplitudes(np.concatenate([spectrum, spectrum[-2:0:-1]]), noise)
        if amplitudes is not None:
            return partial(fill_line, amplitudes)
    return None


def fill_box(amplitudes: Floats, plane: Floats, normals: Normals, out: Floats) -> None:
    """A periodic field plus a random plane, on a box of two or more dimensions.

    `plane` (r, *box) is what each component of a standard normal slope adds. Nodes are numbered
    with the strides of the table of lags, so some numbers belong to no cell.
    """
    box = plane.shape[1:]
    cells = np.indices(box).reshape(len(box), -1)
    nodes = np.ravel_multi_index(tuple(cells), [2 * size - 1 for size in box])
    out[:] = -1e300  # so that an unused number is never a function's maximum
    for rows, pairs in _periodic_fields(amplitudes, box, normals, len(out)):
        fields = _split_complex(pairs, np.empty((len(out[rows]), *box)))
        fields += np.tensordot(normals.draw(len(fields), len(plane)), plane, 1)
        out[rows, nodes] = fields.reshape(len(fields), -1)


def embed_box(delta: Delta, basis: Floats, box: tuple[int, ...]) -> GaussianSampler | None:
    """A sampler for a box, if delta has a short range or depends on distance alone."""
    if math.prod(2 * size - 1 for size in box) > _MAX_TORUS:
        return None
    lags = [range(1 - size, size) for size in box]
    wanted = on_cells(delta, basis, lags)
    for covariance, curvature in _periodic_covariances(delta, basis, box):
        spectrum = fft.fftn(covariance).real
        spectrum.flat[0] = 0  # a constant changes no increment
        amplitudes = _amplitudes(spectrum, 1e-14 * np.abs(spectrum).max())
        quadratic = on_cells(lambda y: (y**2).sum(axis=1), basis, lags)
        got = covariance.flat[0] - covariance[np.ix_(*lags)] + curvature * quadratic
        if amplitudes is not None and np.abs(got - wanted).max() <= 1e-12 * wanted.max():
            plane = np.tensordot(basis.T, np.indices(box), 1) * math.sqrt(2 * curvature)
            return partial(fill_box, amplitudes, plane)
    return None


def _periodic_covariances(
    delta: Delta, basis: Floats, box: tuple[int, ...]
) -> Iterator[tuple[Floats, float]]:
    """Yield covariances on a torus to try, each with the c of the c |y|**2 that it lacks."""
    sizes = [fft.next_fast_len(2 * size - 1, real=True) for size in box]
    if math.prod(sizes) <= _MAX_TORUS:
        centred = [range(-(size // 2), size - size // 2) for size in sizes]
        yield -fft.ifftshift(on_cells(delta, basis, centred)), 0.0
    corners = np.array(list(product(*((1 - size, size - 1) for size in box))))
    diameter = float(np.linalg.norm(corners @ basis, axis=1).max())
    cells_per_length = np.linalg.norm(np.linalg.pinv(basis), axis=0)
    for stretch in (1.0, 1.3, 2.0):
        support = np.ceil(stretch * diameter * cells_per_length)
        if np.prod(support + box) > _MAX_TORUS:
            return
        sizes = [fft.next_fast_len(int(size), real=True) for size in support + box]
        cut, curvature = _cut_off(delta, basis[0] / np.linalg.norm(basis[0]) * diameter, stretch)
        if curvature >= 0:
            images = product(*((range(size), range(-size, 0)) for size in sizes))
            yield np.sum([on_cells(cut, basis, list(image)) for image in images], axis=0), curvature


def _cut_off(delta: Delta, longest: Floats, stretch: float) -> tuple[Delta, float]:
    """Stein's (2002) covariance: a + c |y|**2 - delta(y) up to the lag `longest`, then a fall to 0.

    With r = |y| / |longest|, the fall is b (stretch - r)**3 / r, joined smoothly at r = 1.
    """
    length, step = float(np.linalg.norm(longest)), 1e-4
    below, value, above = delta(np.outer([1 - step, 1, 1 + step], longest))
    slope, bend = (above - below) / (2 * step), (above - 2 * value + below) / step**2
    b = 0.0 if stretch == 1 else (slope - bend) / (3 * stretch * (stretch**2 - 1))
    c = (slope - b * (stretch - 1) ** 2 * (stretch + 2)) / 2
    a = b * (stretch - 1) ** 3 + value - c

    def covariance(y: Floats) -> Floats:
        r = np.linalg.norm(y, axis=1) / length
        out = b * np.maximum(stretch - r, 0) ** 3 / np.maximum(r, 1)
        inside = r <= 1 + 1e-12
        out[inside] = a + c * r[inside] ** 2 - delta(y[inside])
        return np.asarray(out)

    return covariance, float(c) / length**2
