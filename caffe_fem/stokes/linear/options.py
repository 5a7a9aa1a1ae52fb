"""PETSc options: a preset, which the user's `solver.petsc` table overrides one by one."""

import itertools
import re
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from caffe_fem.errors import InputError, SolverError
from caffe_fem.messages import note
from caffe_fem.parallel import Comm

Table = Mapping[str, str | float | bool]

# In per cent. MUMPS's own estimate falls short on several ranks, and unused room is never touched.
MUMPS_SPARE_ROOM = 300
_MINIMUM_DEGREE, _AUTOMATIC = 0, 7  # orderings; in 2-D the better ones cost more than they save

_serial_numbers = itertools.count()


def cholesky(is_plane: bool = False) -> Table:
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": _MINIMUM_DEGREE if is_plane else _AUTOMATIC,
        "mat_mumps_icntl_14": MUMPS_SPARE_ROOM,
    }


def prefixed(prefix: str, table: Table) -> dict[str, str | float | bool]:
    return {prefix + name: value for name, value in table.items()}


class Options:
    """Keeps options in PETSc's database under a `prefix` of their own, for as long as it lives."""

    def __init__(self, comm: Comm, preset: Table, chosen: Table | None = None) -> None:
        self._comm = comm
        self.prefix = f"caffe{next(_serial_numbers)}_"
        self.chosen = chosen or {}
        self._is_proven = False
        for name in self.chosen:
            if not re.fullmatch(r"[A-Za-z]\w{0,200}", name, re.ASCII):
                raise InputError(
                    f"solver.petsc: {name!r} is not the name of an option; write each as in "
                    'ksp_type = "fgmres"'
                )
        self.table: dict[str, str | float | bool] = {}
        weakref.finalize(self, _forget, self.prefix, self.table)
        for name, value in {**preset, **self.chosen}.items():
            self.set(name, value)

    def set(self, name: str, value: str | float | bool) -> None:
        self.table[name] = value
        # A viewer's option takes a destination, and would write to a file named "true".
        PETSc.Options().setValue(self.prefix + name, None if value is True else _text(value))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn PETSc's errors into ours: the user's options are suspect until they have worked."""
        try:
            yield
        except PETSc.Error as error:
            lines = [re.sub(r"^\[\d+\] *", "", line) for line in str(error).splitlines()]
            reason = " ".join(line for line in lines if line and not re.search(r"\(\) at ", line))
            if self.chosen and not self._is_proven:
                raise InputError(
                    f"solver.petsc: PETSc cannot work with {', '.join(self.chosen)} as given "
                    f"({reason}); correct or remove them"
                ) from error
            raise SolverError(f"PETSc failed in a linear solve ({reason})") from error

    def report_unused(self) -> None:
        """Call after a solve."""
        if not self._is_proven and self.chosen:
            database = PETSc.Options()
            used = self._comm.allreduce([n for n in self.chosen if database.used(self.prefix + n)])
            for name in (name for name in self.chosen if name not in used):
                note(f"solver.petsc.{name} had no effect: the solver never reads it.", self._comm)
        self._is_proven = True


def _text(value: str | float | bool) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**31:
        return str(int(value))
    return str(value)


def _forget(prefix: str, table: Table) -> None:
    if not PETSc.Sys.isFinalized():
        for name in table:
            PETSc.Options().delValue(prefix + name)
