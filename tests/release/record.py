"""Record what a release gives: ``python -m tests.release.record RELEASE PART...``.

Run it with a checkout of that release, named by its commit, first on the path:

    PYTHONPATH=CHECKOUT:. python -P -m tests.release.record 5882dd4 explicit stored surface

It adds what is missing and keeps what is recorded. To correct a default deliberately, delete its
line from "defaults.json", and record it from the corrected code.
"""

import argparse
from importlib.metadata import version

import extremofit as xf
from tests.release import cases, recording, samples, surface

# Pickles that hold objects of these libraries depend on their versions.
LIBRARIES = ("pandas", "pyarrow", "xarray", "statsmodels", "sympy", "scipy")


def record_cases(group):
    results = recording.read(group)
    for name, case in cases.GROUPS[group].items():
        if name not in results:
            results[name] = recording.plain(case.run())
    recording.write(group, results)


def embedded_libraries(path):
    content = path.read_bytes() if path.suffix == ".pickle" else b""
    return {library: version(library) for library in LIBRARIES if f"{library}.".encode() in content}


def record_samples(release):
    results = {}
    for name, sample in samples.SAMPLES.items():
        path = samples.STORED / release / name
        if not path.exists():
            samples.write(path, sample.make())
        view = recording.plain(sample.view(samples.read(path)))
        results[name] = {"embeds": embedded_libraries(path), "view": view}
    recording.write(f"stored-{release}", results)


def record_surface():
    recording.write("signatures", surface.documented_signatures())
    commands = {f"extremofit {name}": surface.flags(name) for name in surface.commands()}
    recording.write("flags", {"extremofit": surface.flags()} | commands)


def main():
    parser = argparse.ArgumentParser(description="Record what a release gives.")
    parser.add_argument("release")
    parser.add_argument("parts", nargs="+", choices=[*cases.GROUPS, "stored", "surface"])
    given = parser.parse_args()
    for part in given.parts:
        print(f"recording {part} from {xf.__file__}")
        with recording.quietly():
            if part == "stored":
                record_samples(given.release)
            elif part == "surface":
                record_surface()
            else:
                record_cases(part)


if __name__ == "__main__":
    main()
