"""The speed, memory and accuracy of `xf.simulate`, each beside its target.

Run it as ``python -m benchmarks.simulation``, with OMP_NUM_THREADS=1 for figures of one thread.
Times are CPU times of warm calls, planning included.
"""

import statistics
import subprocess
import sys
import time
from functools import partial
from unittest.mock import patch

import numpy as np

import extremofit as xf
from benchmarks.scenarios import SCENARIOS
from extremofit.simulation.normals import Normals

RNG = np.random.default_rng(0)
SHOWERS = {"C1": 0.3, "C2": 0.1, "alpha1": 0.93, "alpha2": 1, "tau1": 0.08, "tau2": 0.88}

# The peak of a fresh process, imports included. Linux counts in kB and macOS in bytes.
PEAK_MEMORY = """
import resource, sys
from benchmarks.simulation import scenario
scenario("i", shape=(15, 15, 3000))()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def scenario(name, **options):
    case = SCENARIOS[name]
    options = {"shape": case.shape, "rng": RNG, "n_jobs": 1, "progress": False} | options
    return partial(xf.simulate, case.model, case.params, **options)


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def compare(call, reference, rounds):
    """The median time of `call` and its median ratio to `reference`, which it takes turns with."""
    call()
    reference()
    times = [(seconds(call), seconds(reference)) for _ in range(rounds)]
    return statistics.median(a for a, _ in times), statistics.median(a / b for a, b in times)


def report(label, figure, target, note=""):
    verdict = "met" if figure <= target else "MISSED"
    print(f"{label:<58}{figure:>9.3g}   at most {target:<6g}{verdict:<8}{note}", flush=True)


def against_normals(label, call, target):
    count = call().size
    taken, ratio = compare(call, lambda: [RNG.standard_normal(count) for _ in range(20)], 15)
    report(f"{label} / standard_normal", 20 * ratio, target, f"{1e3 * taken:.0f} ms")


def with_numpys_normals(call):
    """Make the call with NumPy's quickest generator in place of the ziggurat."""

    def start(self, rng):
        self.rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))

    def fill(self, out):
        self.rng.standard_normal(out=out)

    with patch.multiple(Normals, __init__=start, fill=fill):
        return call()


def main():
    for name, target in (("i", 150), ("ii", 250), ("iii", 250)):
        against_normals(f"scenario ({name})", scenario(name), target)
    spatial = partial(xf.simulate, "fractional", [0.8, 1.5], shape=(15, 15), size=300, n_jobs=1)
    against_normals("300 replicates of 15 x 15", partial(spatial, rng=RNG), 150)

    jobs = {f"scenario ({name})": scenario(name) for name in ("i", "ii", "iii")}
    for label, call in (jobs | {"300 replicates of 15 x 15": partial(spatial, rng=RNG)}).items():
        _, ratio = compare(call, partial(with_numpys_normals, call), 11)
        report(f"{label}, ziggurat / NumPy's normals", ratio, 0.9)

    taken, ratio = compare(scenario("i", shape=(15, 15, 3000)), scenario("i"), 5)
    report("scenario (i), 3000 steps / 300 steps", ratio, 25, f"{1e3 * taken:.0f} ms")
    peak = subprocess.run([sys.executable, "-c", PEAK_MEMORY], capture_output=True, check=True)
    report("scenario (i), 3000 steps, peak memory in GB", int(peak.stdout) / 1e9, 1)

    start = time.process_time()
    z = xf.simulate("fractional-shifted", SHOWERS, shape=(48, 37, 48), method="approximate", rng=1)
    report("fractional-shifted, 48 x 37 x 48, seconds", time.process_time() - start, 60)
    report("fractional-shifted, 48 x 37 x 48, largest error in chi", z.attrs["chi_error"], 0.005)


if __name__ == "__main__":
    main()
