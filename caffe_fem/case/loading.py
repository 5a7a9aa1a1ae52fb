"""A case file, read, checked and turned into a problem."""

import hashlib
import json
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from caffe_fem.case import rules, schema
from caffe_fem.case.document import Overrides, as_toml, overridden, read_document, with_paths
from caffe_fem.case.keys import Document, Key
from caffe_fem.case.output import build_output
from caffe_fem.case.problems import Problem, build_problem
from caffe_fem.case.site import files_of_fields, reading
from caffe_fem.case.validation import checked, spelt_out, validated
from caffe_fem.messages import about, collected_notes, listed, note, silenced
from caffe_fem.parallel import Comm, together
from caffe_fem.parameters.output import Output
from caffe_fem.parameters.problems import FlowProblem


@dataclass(frozen=True, eq=False)
class Case:
    """A valid case. `problem` is what the solvers take."""

    path: Path
    problem: Problem
    output: Output
    notes: tuple[str, ...]  # what the user was told while it was read
    settings: Document = field(repr=False)  # every key, with defaults and absolute paths
    given: Document = field(repr=False)  # only the keys that the user gave
    crs: str | None = field(default=None, repr=False)  # of x and y, as text that pyproj reads
    _windows: dict[str, str] = field(default_factory=dict, repr=False)  # of the largest grids
    _averaged: tuple[str, ...] = field(default=(), repr=False)  # the keys whose grids are

    @property
    def kind(self) -> str:
        return self.settings["kind"]

    def with_overrides(self, overrides: Overrides) -> "Case":
        """Change keys, by texts such as `"fabric.iota=1"` or by `{"fabric.iota": 1}`."""
        return _case(self.path, self.given, overrides)

    def to_toml(self, folder: Path | str) -> str:
        """The text of a case file, with every default filled in, that runs from `folder`."""
        return as_toml(self.settings, Path(folder))

    def files(self) -> list[Path]:
        """The tables and meshes that the case reads."""
        paths: list[Path] = []
        with_paths(self.settings, lambda name: paths.append(Path(name)))
        return paths

    def digest(self) -> str:
        """Identifies the physical problem, whatever the solver, the run's length or the output."""

        @cache
        def contents(name: str) -> str:
            if name in self._windows:
                return self._windows[name]
            with open(name, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        def earlier(table: Document, keys: Key) -> Document:
            later = [(name, key.default) for name, key in (keys.keys or {}).items() if key.later]
            return {name: value for name, value in table.items() if (name, value) not in later}

        physical = {k: v for k, v in self.settings.items() if k not in ("solver", "output")}
        for name, table in physical.items():
            if name == "boundaries":
                kinds = schema.BOUNDARY_TYPES
                physical[name] = {n: earlier(b, kinds[b["type"]]) for n, b in table.items()}
            elif isinstance(table, dict):
                physical[name] = earlier(table, schema.TABLES[name])
        if "time" in physical:
            time = {"accumulation": None, **physical["time"]}
            physical["time"] = {k: time[k] for k in time.keys() - {"end", "step", "output_every"}}
        physical = with_paths(physical, contents)
        for _, given in files_of_fields(physical):
            given.pop("average", None)  # what counts is whether it had an effect
        digest = hashlib.sha256(json.dumps(physical, sort_keys=True).encode()).hexdigest()
        return " ".join([digest, *self._averaged])


def averaged_as(case: Case, digest: str, prefix: str = "") -> Case:
    """Of the keys under `prefix`, average only those that a stored run's digest lists."""
    keys = [key for key in case._averaged if key.startswith(prefix) and key not in digest.split()]
    if not keys:
        return case
    document = deepcopy(case.given)
    for name, given in files_of_fields(document):
        if name in keys:
            given["average"] = False
    with silenced():
        changed = _case(case.path, document, ())
    note(f"The stored run did not average {listed(keys)}, so this one does not either")
    return replace(changed, notes=case.notes)


def load_case(path: Path | str, overrides: Overrides = ()) -> Case:
    """Read a case file and its tables. Raises InputError if anything in them is wrong."""
    path = Path(path)
    with about(path):
        document = read_document(path)
    return _case(path, document, overrides)


def _case(path: Path, document: Document, overrides: Overrides) -> Case:
    notes: list[str] = []
    with about(path), collected_notes(notes):
        given = overridden(document, overrides)
        settings = validated(given)
        rules.check_rules(settings)
        with reading(settings) as site:
            crs = site.crs
            problem = build_problem(settings, str(path))
            site.note_stretch()
        output = build_output(settings.get("output", {}), settings["kind"])
    if isinstance(problem, FlowProblem):
        settings["boundaries"] |= rules.default_boundaries(settings)
        if problem.heat and "frictional_heating" not in given["heat"]:
            problem = replace(problem, heat=replace(problem.heat, frictional_heating=None))
    read = site.window_digests(), site.averaged_keys()
    return Case(path, problem, output, tuple(notes), settings, given, crs, *read)


def stored_output(folder: Path) -> Output:
    """The `[output]` table of a run, read from its folder without the run's other tables."""
    stored = [folder / name for name in ("case.filled.toml", "case.toml")]
    if (path := next(filter(Path.is_file, stored), None)) is None:
        return Output()
    document = read_document(path)
    with about(path):
        given = checked(schema.OUTPUT, spelt_out("output", document), "output")
        return build_output(given, document.get("kind", ""))


def as_case(case: Case | Path | str, overrides: Overrides, comm: Comm | None) -> Case:
    with together(comm):
        if not isinstance(case, Case):
            case = load_case(case, overrides)
        elif overrides:
            case = case.with_overrides(overrides)
    return case
