"""The two moves of Levenberg-Marquardt, compiled: to propose a step, and to judge it.

For a few parameters, NumPy's overhead on these would be three times the cost of the model. Each
problem is described by its Gram matrix: that of the Jacobian, with the residuals as a last column.
"""

from extremofit._core.arguments import Bools, Floats, Ints
from extremofit._core.kernels import kernel

EXACT_FIT = 1e-26
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e9
_NO_EFFECT = 1e-280


@kernel(error_model="numpy", _nrt=False)
def propose(
    rows: Ints,
    x: Floats,
    gram: Floats,
    scale: Floats,
    damping: Floats,
    box: tuple[Floats, Floats, Floats],
    system: Floats,
    trial: Floats,
    predicted: Floats,
) -> None:
    """Fill in a damped Gauss-Newton step from each of the `rows`, and its predicted gain.

    Coordinates that press on a bound are held still. `system`, (k, k + 2), is room to work in.
    """
    low, high, max_step = box
    k = len(low)
    move, unit = k, k + 1  # the last two columns of the system
    for n in range(len(rows)):
        row = rows[n]
        for i in range(k):
            size, slope = scale[row, i], gram[row, k, i]
            held = (x[row, i] <= low[i] and slope > 0) or (x[row, i] >= high[i] and slope < 0)
            system[i, unit] = 0.0 if held or size < _NO_EFFECT else size**-0.5
            system[i, move] = -slope * system[i, unit]
        for i in range(k):
            for j in range(k):
                system[i, j] = gram[row, i, j] * system[i, unit] * system[j, unit]
            system[i, i] += damping[row]
        for pivot in range(k):  # Gauss-Jordan, which needs no exchanges on a definite matrix
            for i in range(k):
                share = 0.0 if i == pivot else system[i, pivot] / system[pivot, pivot]
                for j in range(k + 1):
                    system[i, j] -= share * system[pivot, j]
        excess = 1.0
        for i in range(k):
            trial[n, i] = system[i, move] / system[i, i] * system[i, unit]
            excess = max(excess, abs(trial[n, i]) / max_step[i])
        for i in range(k):
            trial[n, i] = min(max(x[row, i] + trial[n, i] / excess, low[i]), high[i])
        predicted[n] = 0.0
        for i in range(k):
            slope = 2 * gram[row, k, i]
            for j in range(k):
                slope += gram[row, i, j] * (trial[n, j] - x[row, j])
            predicted[n] -= slope * (trial[n, i] - x[row, i])


@kernel(error_model="numpy", _nrt=False)
def judge(
    rows: Ints,
    x: Floats,
    gram: Floats,
    scale: Floats,
    damping: Floats,
    trial: Floats,
    there: Floats,
    predicted: Floats,
    tol: float,
    early: bool,
    done: Bools,
) -> None:
    """Move each of the `rows` to its trial if that is better, and set its damping for the next.

    In `early` steps the damping changes faster. `done` is set where no further step will pay.
    """
    k = x.shape[1]
    for n in range(len(rows)):
        row = rows[n]
        before, after = gram[row, k, k], there[n, k, k]
        gained = before - after
        if gained > 0:
            for i in range(k + 1):
                for j in range(k + 1):
                    gram[row, i, j] = there[n, i, j]
            for i in range(k):
                x[row, i] = trial[n, i]
            factor = 2.0 if gained <= 0.25 * predicted[n] else 0.1 if early else 0.25
            damping[row] = max(damping[row] * factor, _LEAST_DAMPING)
        else:
            damping[row] = max(damping[row] * 10, 1e-5) if early else damping[row] * 5
        for i in range(k):  # the memory keeps a coordinate from running off as its effect fades
            scale[row, i] = max(0.3 * scale[row, i], gram[row, i, i])
        # Where even the shortest step fails, this is a kink or the floor of rounding.
        stuck = damping[row] > _MOST_DAMPING
        settled = max(abs(predicted[n]), abs(gained)) <= tol * before
        done[row] = stuck or settled or after <= EXACT_FIT
