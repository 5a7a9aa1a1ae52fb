"""Run Elmer/Ice on the input files in `elmer_inputs/`, on meshes written here."""

import itertools
import os
import shlex
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from string import Template

import numpy as np

from benchmarks.harness import Failed, Measurement, Skipped, measure, run_once

INPUTS = Path(__file__).with_name("elmer_inputs")
CORNERS = {
    1: [(0,), (1,)],
    2: [(0, 0), (1, 0), (1, 1), (0, 1)],
    3: [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]],
}
ELEMENT_CODES = {1: 202, 2: 404, 3: 808}


def find_solver() -> Path:
    home = os.environ.get("ELMER_HOME")
    found = shutil.which("ElmerSolver", path=Path(home, "bin") if home else None)
    if not found:
        raise Skipped("Elmer/Ice: put ElmerSolver on PATH, or set ELMER_HOME to its prefix")
    return Path(found).resolve()


def write_mesh(folder: Path, cells: Sequence[int], place: Callable[..., Sequence[float]]) -> None:
    """A block of linear cells, which `place` maps from the unit square or cube.

    Boundaries are numbered from 1: low x, high x, low y, and so on.
    """
    dimension = len(cells)
    shape = [count + 1 for count in cells]
    number = np.arange(np.prod(shape)).reshape(shape) + 1
    nodes = [
        [number[index], -1, *place(*np.divide(index, cells)), *[0.0] * (3 - dimension)]
        for index in np.ndindex(*shape)
    ]
    elements: list[list[int]] = []
    facets: list[list[int]] = []
    for cell, index in enumerate(np.ndindex(*cells), start=1):
        corners = [number[tuple(np.add(index, corner))] for corner in CORNERS[dimension]]
        elements.append([cell, 1, ELEMENT_CODES[dimension], *corners])
        for boundary, (axis, side) in enumerate(itertools.product(range(dimension), (0, 1)), 1):
            if index[axis] == side * (cells[axis] - 1):
                offsets = np.insert(CORNERS[dimension - 1], axis, side, axis=1)
                corners = [number[tuple(index + offset)] for offset in offsets]
                code = ELEMENT_CODES[dimension - 1]
                facets.append([len(facets) + 1, boundary, cell, 0, code, *corners])
    header = [
        [len(nodes), len(elements), len(facets)],
        [2],
        [ELEMENT_CODES[dimension], len(elements)],
        [ELEMENT_CODES[dimension - 1], len(facets)],
    ]
    folder.mkdir(parents=True, exist_ok=True)
    tables = {"header": header, "nodes": nodes, "elements": elements, "boundary": facets}
    for name, rows in tables.items():
        text = "".join(" ".join(map(str, row)) + "\n" for row in rows)
        (folder / f"mesh.{name}").write_text(text)


def run(name: str, folder: Path, repeats: int = 3, ranks: int = 1, **values: object) -> Measurement:
    """Time `elmer_inputs/NAME.sif`, its placeholders filled in, on the mesh in `folder`."""
    solver = find_solver()
    text = Template((INPUTS / f"{name}.sif").read_text()).substitute(values)
    (folder / "case.sif").write_text(text)
    home = {"ELMER_HOME": str(solver.parents[1])}
    command: list[str | Path] = [solver, "case.sif"]
    if ranks > 1:
        split = ["2", "2", "mesh", "-partition", str(ranks), "1", "1"]
        run_once([solver.with_name("ElmerGrid"), *split], cwd=folder)
        (folder / "ELMERSOLVER_STARTINFO").write_text("case.sif\n")
        command = [
            *shlex.split(os.environ.get("ELMER_MPIEXEC", "mpiexec")),
            "-n",
            str(ranks),
            solver,
        ]
    measured = measure(command, repeats=repeats, cwd=folder, env=home)
    # Elmer can stop on an error with status 0.
    if "ALL DONE" not in measured.output:
        raise Failed(f"ElmerSolver did not finish:\n{measured.output[-2000:]}")
    return measured


def read_fields(folder: Path) -> dict[str, np.ndarray]:
    """The last nodal values of all ranks, by lower-case name. Vectors have three columns."""
    parts = [_read_part(path) for path in (folder / "mesh").rglob("result*.ep*")]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _read_part(path: Path) -> dict[str, np.ndarray]:
    header, *lines = path.read_text().lower().splitlines()
    rows = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    words = header.split()
    nodes = int(words[0])
    values = np.loadtxt(rows[-nodes:])
    fields, column = {"coordinates": np.loadtxt(rows[:nodes])}, 0
    for kind, name in zip(words[4::2], words[5::2], strict=True):
        fields[name] = values[:, column : column + 3] if kind == "vector:" else values[:, column]
        column += 3 if kind == "vector:" else 1
    return fields
