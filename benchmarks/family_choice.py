"""What choosing the family costs on Brown-Resnick data: ``python -m benchmarks.family_choice``.

The fields are exact draws of the paper's scenario (i). Times are CPU seconds of one thread.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np

import extremofit as xf

FIRST_SEED = 75_000_000
PAPER = {"C1": 0.8, "C2": 0.4, "alpha1": 1.5, "alpha2": 1.0}
CALLS = {"plain": {}, "named": {"family": "brown-resnick", "by": None}}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--shape", type=int, nargs="+", default=[15, 15, 300])
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    fields = xf.simulate("fractional", PAPER, shape=args.shape, size=args.reps, rng=FIRST_SEED)
    for name, options in CALLS.items():
        xf.fit(fields[0], n_jobs=1, **options)  # compiles
        seconds, families = [], Counter()
        for field in fields:
            start = time.process_time()
            families[xf.fit(field, n_jobs=1, **options).family] += 1
            seconds.append(time.process_time() - start)
        print(f"{name}: mean {np.mean(seconds):.3f} s, median {np.median(seconds):.3f} s", end="; ")
        print(", ".join(f"{family} {count}" for family, count in families.most_common()))


if __name__ == "__main__":
    main()
