from math import inf

import mpmath
import numpy as np
import pytest

import extremofit as xf
from extremofit.families import Process, reverse_ranks
from extremofit.registry import get_family

pytestmark = pytest.mark.filterwarnings("error")
LINEAR = xf.Variogram("abs(u)", {}, space=())  # so that an offset is its delta
MAX_AR = xf.ExtremogramModel("phi**abs(u)", {"phi": "(0, 1)"}, space=())
UPPER = (1, inf)
SETS = [
    (UPPER, UPPER),
    ((2, inf), (2, inf)),
    (UPPER, (3, inf)),
    ((1, 2), (1, 2)),
    ((1, 2), (2, 5)),
    ((0.5, 3), (1, inf)),
    ((3, 4), (1, 2.9)),
]
FAMILIES = ["brown-resnick", "inverted-brown-resnick"]


def link_of(model, family, A, B):
    return Process(model, get_family(family)).bind(np.ones((1, 1)), A, B).link


def measure(delta, x, y):
    if inf in (x, y):
        return 1 / mpmath.mpf(min(x, y))
    a, ratio = mpmath.sqrt(2 * mpmath.mpf(delta)), mpmath.log(mpmath.mpf(y) / x)
    return mpmath.ncdf(a / 2 + ratio / a) / x + mpmath.ncdf(a / 2 - ratio / a) / y


def textbook(delta, A, B, tail, family):
    """Inclusion and exclusion, with so many digits that nothing cancels."""

    def over_corners(function):
        return sum((-1) ** (i + j) * function(A[i], B[j]) for i in (0, 1) for j in (0, 1))

    if tail is None:
        return -over_corners(lambda x, y: measure(delta, x, y)) / (
            1 / mpmath.mpf(A[0]) - 1 / mpmath.mpf(A[1])
        )
    rate = -mpmath.log(1 - mpmath.mpf(tail))

    def above(x):
        return -mpmath.expm1(-rate / x)

    def joint(x, y):
        if family == "brown-resnick":
            return mpmath.exp(-rate * measure(delta, x, y))
        if inf in (x, y):
            return 0
        return mpmath.exp(-measure(delta, -1 / mpmath.log(above(x)), -1 / mpmath.log(above(y))))

    return over_corners(joint) / (above(A[0]) - above(A[1]))


def test_delta_is_the_semivariogram():
    assert LINEAR.extremogram([1], {}) == pytest.approx([0.479500], abs=1e-6)
    assert LINEAR.extremal_coefficient([0, 1, 1e9], {}) == pytest.approx([1, 1.5205, 2], abs=1e-6)


@pytest.mark.parametrize(("A", "B"), SETS)
@pytest.mark.parametrize(
    ("tail", "family"), [(None, FAMILIES[0]), *((p, f) for p in (0.5, 1e-9) for f in FAMILIES)]
)
def test_relative_accuracy_from_tiny_to_huge_delta(A, B, tail, family):
    deltas = np.array([1e-30, 1e-12, 1e-5, 1e-3, 0.019, 0.021, 1, 30, 2000])
    with mpmath.workdps(290):
        truth = np.array([textbook(delta, A, B, tail, family) for delta in deltas], dtype=float)
    rho = link_of(LINEAR, family, A, B).curve(deltas, tail)[0]
    np.testing.assert_allclose(rho, truth, rtol=1e-10, atol=1e-270)


@pytest.mark.parametrize(("A", "B"), SETS)
@pytest.mark.parametrize("family", FAMILIES)
def test_slopes(A, B, family):
    link, step = link_of(LINEAR, family, A, B), mpmath.mpf("1e-20")
    for tail in [0.05] + [None] * (family == "brown-resnick"):
        _, by_value, by_tail = link.curve(np.array([0.7]), tail)
        with mpmath.workdps(50):
            base = textbook(0.7, A, B, tail, family)
            moved = [(0.7 + step, tail), (0.7, tail and tail + step)]
            truth = [float((textbook(d, A, B, p, family) - base) / step) for d, p in moved]
        assert [by_value[0], by_tail[0]] == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize(("A", "B"), SETS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tail", [None, np.array([[0.1], [0.3]])])
def test_the_ends_of_delta(A, B, family, tail):
    link = link_of(LINEAR, family, A, B)
    ends, near = (link.curve(np.array(x), tail) for x in ([0, inf], [1e-40, 1e9]))
    assert np.isfinite(ends).all()
    if tail is not None or family == "brown-resnick":
        np.testing.assert_allclose(ends[0], near[0], atol=1e-14)


@pytest.mark.parametrize("family", FAMILIES)
def test_inversion(family):
    deltas, tail = np.array([1e-4, 0.5, 20]), np.array([0.1, 0.2, 0.01])
    exact, rough = (link_of(LINEAR, family, UPPER, B) for B in (UPPER, (0.9, inf)))
    assert exact.invert(exact.curve(deltas, tail)[0], tail) == pytest.approx(deltas)
    assert np.isnan(exact.invert(np.array([0.05, 1.2]), 0.1)).all()
    assert rough.invert(rough.curve(deltas, tail)[0], tail)[1:] == pytest.approx(
        deltas[1:], rel=0.1
    )


def test_finite_levels_in_closed_form():
    p, theta = 0.1, LINEAR.extremal_coefficient([2], {})
    assert LINEAR.extremogram([2], {}, quantile=0.9) == pytest.approx(
        (2 * p - 1 + (1 - p) ** theta) / p
    )
    assert LINEAR.extremogram([2], {}, quantile=0.9, family=FAMILIES[1]) == pytest.approx(
        p ** (theta - 1)
    )
    assert LINEAR.extremogram([0, 2], {}, family=FAMILIES[1]).tolist() == [1, 0]


@pytest.mark.parametrize("A", [UPPER, (2, inf)])
def test_a_declared_extremogram_is_max_stable_at_a_finite_level(A):
    chi, tail = LINEAR.extremogram([2], {}), np.array([0.1])
    direct = link_of(MAX_AR, "brown-resnick", A, A)
    rho, _, by_tail = link_of(LINEAR, "brown-resnick", A, A).curve([2.0], tail)
    assert np.ravel(direct.curve(chi, tail)[::2]) == pytest.approx([rho[0], by_tail[0]])
    assert direct.invert(rho, tail) == pytest.approx(chi)


def test_exponent_measure():
    deltas = [1e-20, 1, 1e4]
    truth = [float(measure(delta, 0.5, 3)) for delta in deltas]
    assert LINEAR.exponent_measure(deltas, {}, 0.5, 3) == pytest.approx(truth, rel=1e-14)
    assert LINEAR.exponent_measure([0, 1, 1], {}, [2, 2, inf], [2, inf, inf]).tolist() == [
        0.5,
        0.5,
        0,
    ]


def test_inverting_a_sample_keeps_unit_frechet_margins():
    z = np.array([0.02, 0.5, 3, 1e17])
    turned = reverse_ranks(z)
    np.testing.assert_allclose(np.exp(-1 / turned), -np.expm1(-1 / z), rtol=1e-13)
    assert turned[0] == pytest.approx(np.exp(50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LINEAR.extremogram([1], {}, A=(-inf, -1)), "must lie above 0"),
        (lambda: LINEAR.extremogram([1], {}, B=(2, 1)), "rising order"),
        (lambda: LINEAR.extremogram([1], {}, quantile=95), "write 0.95"),
        (lambda: LINEAR.extremogram([1], {}, family="brown resnick"), "did you mean"),
        (lambda: LINEAR.exponent_measure([1], {}, 0, 1), "must be positive"),
        (lambda: LINEAR.exponent_measure([1, 2], {}, [1, 2, 3], 1), "do not broadcast"),
        (lambda: MAX_AR.extremogram([1], [0.5], family=FAMILIES[1]), "needs a Variogram"),
        (lambda: MAX_AR.extremogram([1], [0.5], A=(1, 2), quantile=0.9), "bias_correction=None"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        call()
