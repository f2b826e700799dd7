"""A sampled mutation run: ``python -m benchmarks.mutation --sample 200``.

Each mutant is one of cosmic-ray's changes, made in a scratch copy of the tree. It meets the tests
that run its line, until one fails. For a survivor, `reported_numbers` shows what a user would have
seen. The command fails if a survivor changes any of them by more than 5%. A mutant that merely
leads to other random draws can do that to a simulation's own error, so the last word goes to means
over many draws.

The frozen results in tests/release take no part: they show that a number changed, not that it was
right. The run needs `fork`, and uses one core.
"""

import argparse
import ast
import importlib
import multiprocessing
import os
import random
import resource
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, isnan
from pathlib import Path

import coverage
import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

from benchmarks.reported_numbers import reported_numbers

ROOT = Path(__file__).parents[1]
LAWS_OF_MANY_POINTS = ["joint", "max_linear", "brown_resnick", "extremal_t"]
INFERENCE = ["hac", "uncertainty", "sandwich", "resampling", "hypothesis_tests"]
SOURCES = [*(f"extremofit/estimation/{module}.py" for module in INFERENCE), "extremofit/risk"]
SOURCES += [f"extremofit/families/{module}.py" for module in LAWS_OF_MANY_POINTS]
TESTS = ["tests/estimation/inference", "tests/risk", "tests/families"]
TESTS += ["tests/studies/test_windows.py", "tests/api/test_statsmodels_habits.py"]
COPIED = ["extremofit", "tests", "benchmarks"]
TOLERANCE, DRAWS = 0.05, 32
MOST_BYTES = 6 * 2**30
ONE_CORE = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"]


def largest_change(before, after):
    """The largest relative change, and the name of its figure. An error counts as infinite."""
    if after is None:
        return inf, "a figure into an error"

    def change(old, new):
        if old == new or (isnan(old) and isnan(new)):
            return 0.0
        return abs(new / old - 1) if old and isfinite(old) and isfinite(new) else inf

    def largest(name):
        old, new = before[name], after[name]
        return max(map(change, old, new)) if len(old) == len(new) else inf

    return max((largest(name), name) for name in before)


# Mutants


@dataclass(frozen=True)
class Mutant:
    path: Path
    line: int
    operator: str
    occurrence: int

    def source(self, tree):
        original = (tree / self.path).read_text("utf-8")
        return mutate_code(original, get_operator(self.operator)(), self.occurrence)

    def diff(self, tree):
        texts = (tree / self.path).read_text("utf-8"), self.source(tree)
        lines = zip(*map(str.splitlines, texts), strict=False)
        old, new = next(pair for pair in lines if pair[0] != pair[1])
        return f"    - {old.strip()}\n    + {new.strip()}"


def places_to_mutate(tree, files):
    """The mutants of each place in the code. Annotations hold no behaviour, and are left out."""
    operators = {n: get_operator(n)() for n in operator_names() if not get_operator(n).arguments()}
    places = defaultdict(list)
    for path in files:
        source = (tree / path).read_text("utf-8")
        nodes, annotations = list(ast_nodes(get_ast(source))), list(_annotations(source))
        for name, operator in operators.items():
            spans = (span for node in nodes for span in operator.mutation_positions(node))
            for occurrence, (start, end) in enumerate(spans):
                if not any(first <= start < last for first, last in annotations):
                    places[path, start, end].append(Mutant(path, start[0], name, occurrence))
    return list(places.values())


def _annotations(source):
    for node in ast.walk(ast.parse(source)):
        if hint := getattr(node, "annotation", None) or getattr(node, "returns", None):
            yield (hint.lineno, hint.col_offset), (hint.end_lineno, hint.end_col_offset)


def draw_sample(places, size, seed):
    """One mutant at each of `size` places, lest the eleven swaps of each `+` crowd out the rest."""
    rng = random.Random(seed)
    return [rng.choice(place) for place in rng.sample(places, len(places))[:size]]


# Running code from a copy of the tree


@contextmanager
def copy_of(tree):
    """A scratch copy without the frozen results. Times are kept, and with them numba's caches."""

    def frozen(folder, names):
        return ["release"] if Path(folder) == tree / "tests" else []

    with tempfile.TemporaryDirectory(prefix="mutation-") as folder:
        copy = Path(folder).resolve()
        for name in COPIED:
            shutil.copytree(tree / name, copy / name, ignore=frozen)
        shutil.copy2(tree / "pyproject.toml", copy)
        yield copy


def in_child(tree, function, *args, seconds=None, quiet=True):
    """The result of a call in a fork that imports from `tree`; None if it fails or overruns."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def call():
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
        for stream in (1, 2) if quiet else ():
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        os.chdir(tree)
        sys.path.insert(0, str(tree))
        assert Path(importlib.util.find_spec("extremofit").origin).is_relative_to(tree)
        sender.send(function(*args))

    child = context.Process(target=call)
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def warm_up(modules):
    """Load the libraries once for all forks. The package itself must stay out of this process."""
    import numba

    for name in modules:
        if name.partition(".")[0] not in COPIED and not name.endswith("__main__"):
            with suppress(ImportError), warnings.catch_warnings(action="ignore"):
                importlib.import_module(name)
    numba.njit(lambda: 0)()


class Survey:
    """A pytest plugin that notes how long each test takes, and which lines it runs."""

    def __init__(self, files):
        self.seconds = Counter()
        self.tracer = coverage.Coverage(None, include=list(map(str, files)), config_file=False)

    def pytest_runtest_logstart(self, nodeid):
        self.tracer.switch_context(nodeid)

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration


def survey(tests, files):
    """The seconds of each test, the tests of each line of each file, and the modules they load."""
    plugin = Survey(files)
    with plugin.tracer.collect():
        if pytest.main(["-qx", "--disable-warnings", *tests], [plugin]):
            return None
    lines = plugin.tracer.get_data().contexts_by_lineno
    return plugin.seconds, {path: lines(str(path.resolve())) for path in files}, list(sys.modules)


class Selection:
    """A pytest plugin that runs some tests in a given order, and notes which one fails."""

    def __init__(self, tests):
        self.tests, self.failed = tests, ""

    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self.tests]

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed = report.nodeid


def first_failure(tests):
    """The name of the first of these tests to fail, or "" if all pass."""
    plugin, files = Selection(tests), sorted({name.partition("::")[0] for name in tests})
    status = pytest.main(["-qx", "--tb=no", *files], [plugin])
    return plugin.failed or ("an error on import" if status else "")


class Trial:
    """Tries mutants of `files` in a tree whose `tests` pass."""

    def __init__(self, tree, files, tests):
        self.tree, self.kills = tree, defaultdict(Counter)
        started = time.perf_counter()
        self.numbers = in_child(tree, reported_numbers, quiet=False)
        self.patience = 3 * (time.perf_counter() - started)
        surveyed = in_child(tree, survey, tests, files, quiet=False)
        if self.numbers is None or surveyed is None:
            sys.exit("the tests or the reported numbers fail without any mutation")
        self.seconds, self.tests_by_line, modules = surveyed
        warm_up(modules)

    def judge(self, mutant):
        """What killed the mutant, or else the largest change that it makes and where."""
        with copy_of(self.tree) as copy:
            (copy / mutant.path).write_text(mutant.source(self.tree), "utf-8")
            covering = self._covering(mutant)
            if killer := self._killer(copy, mutant, covering):
                return killer, None
            numbers = in_child(copy, reported_numbers, seconds=self.patience)
            change = largest_change(self.numbers, numbers)
            if change[0] <= TOLERANCE:
                return "", change
            # A test may depend on a line through a cache or a fixture, without running it.
            if killer := self._killer(copy, mutant, self.seconds.keys() - covering):
                return killer, None
            means = in_child(copy, reported_numbers, DRAWS, seconds=DRAWS * self.patience)
            return "", largest_change(self._means, means)

    @cached_property
    def _means(self):
        return in_child(self.tree, reported_numbers, DRAWS)

    def _covering(self, mutant):
        """The tests of its line. Constants, defaults and kernels get those of their file."""
        by_line = self.tests_by_line[mutant.path]
        of_line = self.seconds.keys() & by_line.get(mutant.line, ())
        return of_line or self.seconds.keys() & set().union(*by_line.values())

    def _killer(self, copy, mutant, tests):
        if not tests:
            return ""
        kills = self.kills[mutant.path]
        order = sorted(tests, key=lambda name: (-kills[name], self.seconds[name], name))
        patience = 30 + 3 * sum(self.seconds[name] for name in tests)
        killer = in_child(copy, first_failure, order, seconds=patience)
        kills[killer] += 1
        return "a crash or a timeout" if killer is None else killer


def python_files(paths):
    for path in map(Path, paths):
        if not (ROOT / path).exists():
            sys.exit(f"{path} is not in {ROOT}")
        found = (ROOT / path).rglob("*.py") if (ROOT / path).is_dir() else [ROOT / path]
        yield from sorted(file.relative_to(ROOT) for file in found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sources", nargs="*", default=SOURCES, help="files or folders to mutate")
    parser.add_argument("--tests", nargs="+", default=[t for t in TESTS if (ROOT / t).exists()])
    parser.add_argument("--sample", type=int, default=200, help="the number of mutants")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="try these of the sample, by number")
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(ONE_CORE, "1"))

    files, survivors = list(python_files(args.sources)), []
    with copy_of(ROOT) as tree:
        places = places_to_mutate(tree, files)
        sample = dict(enumerate(draw_sample(places, args.sample, args.seed), start=1))
        sample = {number: sample[number] for number in args.only or sample}
        trial, started = Trial(tree, files, args.tests), time.perf_counter()
        for number, mutant in sample.items():
            killer, change = trial.judge(mutant)
            print(f"{number:4} {mutant.path}:{mutant.line}", end=" ")
            if killer:
                print(f"killed by {killer.rpartition('/')[2]}", flush=True)
                continue
            size, figure = change
            effect = f"changes {figure} ({size:.2%})" if size else "changes nothing"
            print(f"SURVIVED, and {effect}\n{mutant.diff(tree)}", flush=True)
            survivors.append((size, number))

    killed, seconds = len(sample) - len(survivors), (time.perf_counter() - started) / len(sample)
    harmful = [number for size, number in survivors if size > TOLERANCE]
    print(
        f"\nKilled {killed} of {len(sample)} mutants ({killed / len(sample):.0%}), drawn from "
        f"{len(places):,} places with seed {args.seed}; {seconds:.1f} s each.\n"
        f"The largest change that a survivor makes in {sum(map(len, trial.numbers.values())):,} "
        f"reported numbers: {max(survivors, default=[0])[0]:.2%}.\n"
        f"Survivors that change one by more than {TOLERANCE:.0%}: {harmful or 'none'}."
    )
    return bool(harmful)


if __name__ == "__main__":
    sys.exit(main())
