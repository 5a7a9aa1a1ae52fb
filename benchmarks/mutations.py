"""Switch off each term and safeguard of `mutations.toml` in turn, and see that a test notices."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import ROOT

_COPIED = ("caffe_fem", "tests", "benchmarks", "demos", "meshes")
_PATIENCE = 300  # s


@dataclass(frozen=True)
class Mutation:
    name: str
    file: str  # in the package
    text: str
    instead: str
    test: str  # a file in `tests`, then part of a test's name

    def is_noticed(self) -> bool:
        """Run the test on a changed copy of the project."""
        module, _, words = self.test.partition(" ")
        with tempfile.TemporaryDirectory() as copy:
            for folder in _COPIED:
                shutil.copytree(ROOT / folder, Path(copy, folder))
            shutil.copy(ROOT / "pyproject.toml", copy)
            path = Path(copy, "caffe_fem", self.file)
            path.write_text(path.read_text().replace(self.text, self.instead))
            pytest = [sys.executable, "-m", "pytest", "-qx", f"tests/{module}"]
            done = subprocess.run(
                [*pytest, "-k", f"({words}) and not (2-ranks or 3-ranks)"],
                cwd=copy,
                capture_output=True,
                timeout=_PATIENCE,
            )
        return done.returncode == 1


def load() -> list[Mutation]:
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    return [Mutation(name, **keys) for name, keys in listed.items()]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutations", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    names = parser.parse_args().names
    if unknown := set(names) - {mutation.name for mutation in load()}:
        parser.error(f"no such mutation: {', '.join(sorted(unknown))}")
    chosen = [mutation for mutation in load() if mutation.name in names or not names]
    missed = 0
    with ThreadPoolExecutor(2) as pool:
        for mutation, noticed in zip(chosen, pool.map(Mutation.is_noticed, chosen), strict=True):
            missed += not noticed
            print(f"{'noticed' if noticed else 'MISSED':8}{mutation.name}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
