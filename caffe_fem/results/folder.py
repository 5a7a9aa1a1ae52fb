"""The output folder: one writer at a time, whole files only, and the user's files left alone."""

import json
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

from caffe_fem.errors import CaffeError, InputError
from caffe_fem.messages import listed, note, quoted
from caffe_fem.parallel import Comm, together
from caffe_fem.results.ledger import Ledger, Stamp, stamp_of, sync
from caffe_fem.results.lock import FolderLock

FIGURE_FORMATS = ("png", "pdf", "svg")
CHECKPOINT = "checkpoint/"
SERIES = ("series.pvd", "series/")
_TABLES = {
    "parcel": ("history.csv",),
    "column": ("profile.csv",),
    "flow": ("surface.csv", "convergence.csv"),
}


class OutputFolder:
    """Holds the folder's lock inside a `with` block, which is collective to enter.

    Rank 0 writes: on other ranks `file`, `write_text` and `write_json` leave nothing behind.
    Entering removes nothing; a run says with `start_run` that it replaces earlier results.
    """

    def __init__(
        self, path: Path | str, comm: Comm | None = None, figure_format: str = "png"
    ) -> None:
        if figure_format not in FIGURE_FORMATS:
            formats = listed(FIGURE_FORMATS, "or")
            raise InputError(f"figure_format: expected {formats}, not {quoted(figure_format)}")
        self.path, self.figure_format = Path(path), figure_format
        self.comm = comm
        self.is_writer = comm is None or comm.rank == 0
        self._scratch = self.path / ".caffe-fem.tmp"
        self._lock = FolderLock(self.path)
        self._serial = count()
        self._created = False
        self._takeover: tuple[str | None, tuple[str, ...]] | None = None

    def __enter__(self) -> Self:
        with together(self.comm):
            if self.is_writer:
                self._open()
        return self

    def __exit__(self, *failure: object) -> None:
        if not self.is_writer:
            return
        with suppress(OSError):  # the longer ledger serves as well
            self._ledger.compact(self.temporary("ledger"))
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._lock.release()
        if self._created:
            with suppress(OSError):  # unless something was written
                self.path.rmdir()

    def start_run(
        self,
        kind: str,
        case_text: str | None,
        *,
        inputs: Iterable[Path] = (),
        resume: bool = False,
        start_from: Path | None = None,
    ) -> None:
        """Refuse clashes with the user's files, and write `case.toml`. Collective.

        An earlier run's results, its `case.toml` too, stay until this run has something to write,
        so input that proves bad costs nothing. `inputs` are the data files that the case reads.
        """
        with together(self.comm):
            if not self.is_writer:
                return
            read = {self._name_of(path) for path in inputs} - {"", "case.toml", "case.filled.toml"}
            for name in ("summary.json", *_TABLES.get(kind, ())):
                foreign = os.path.lexists(self.path / name) and not self._ledger.knows(name)
                if foreign or name in read:
                    whose = "the case reads this file" if name in read else "this file is yours"
                    raise InputError(
                        f"{self.path / name}: {whose}, and a result would take its name. "
                        "Rename it, or choose another folder with -o."
                    )
            for name in read:
                self._ledger.forget(name)
            resume = resume and self._ledger.knows(f"{CHECKPOINT}manifest.json")
            kept: tuple[str, ...] = (CHECKPOINT, *SERIES) if resume else ()
            if (
                start_from is not None
                and self.path.resolve() in (start_from / "_").resolve().parents
            ):
                kept += (CHECKPOINT,)
            self._takeover = (case_text, kept)
            if not self._ledger.names():
                self._take_over()

    @contextmanager
    def file(self, name: str, *, durable: bool = False) -> Iterator[Path]:
        """Give a temporary path, which becomes `name` in one step if the block succeeds."""
        temporary = self.temporary(name)
        try:
            with self.reporting(name):
                yield temporary
                if self.is_writer:
                    if durable:
                        sync(temporary)
                    self._publish({name: (temporary, stamp_of(temporary))}, durable)
        finally:
            temporary.unlink(missing_ok=True)

    def write_text(self, name: str, text: str, *, durable: bool = False) -> None:
        if self.is_writer:
            with self.file(name, durable=durable) as path:
                path.write_text(text, encoding="utf-8")

    def write_json(self, name: str, content: Any) -> None:
        """Write strict JSON, in which a number that is not finite becomes null."""
        text = json.dumps(content, default=lambda v: str(v) if isinstance(v, Path) else v.tolist())
        strict = json.loads(text, parse_constant=lambda _: None)
        self.write_text(name, json.dumps(strict, indent=2) + "\n")

    def write_parts(
        self, name: str | None, write: Callable[[Path], None], *, durable: bool = False
    ) -> None:
        """Let each rank write a file of its own, or none; all appear or none. Collective."""
        mine = {}
        temporary = self.temporary(name or "")
        try:
            with together(self.comm), self.reporting(name or ""):
                if name is not None:
                    write(temporary)
                    if durable:
                        sync(temporary)
                    mine[name] = (temporary, stamp_of(temporary))
            everyone = [mine] if self.comm is None else self.comm.gather(mine)
            with together(self.comm), self.reporting(name or ""):
                if self.is_writer:
                    self._publish({k: v for part in everyone for k, v in part.items()}, durable)
        finally:
            temporary.unlink(missing_ok=True)

    def remove(self, prefix: str, *, keep: Collection[str] = ()) -> None:
        """Remove our own unedited files whose names begin with `prefix`, but for `keep`."""
        if self.is_writer:
            self._remove(n for n in self._ledger.names() if n.startswith(prefix) and n not in keep)

    def temporary(self, name: str) -> Path:
        """A path for this rank's scratch work, with the suffix of `name`."""
        rank = 0 if self.comm is None else self.comm.rank
        return self._scratch / f"{rank}-{next(self._serial)}{Path(name).suffix}"

    @contextmanager
    def reporting(self, name: str) -> Iterator[None]:
        """Turn the system's refusal to write `name` into one clear message."""
        try:
            yield
        except OSError as error:
            raise CaffeError(
                f"{self.path / name}: cannot be written ({error.strerror or error}). "
                "Check the disk's free space, your quota and the folder's permissions."
            ) from error

    def _open(self) -> None:
        try:
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            shutil.rmtree(self._scratch, ignore_errors=True)  # a killed run's
            self._scratch.mkdir(exist_ok=True)
            self._ledger = Ledger(self.path)
        except OSError as error:
            self._lock.release()
            reason = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(
                f"{self.path}: cannot hold the results ({reason}). Choose another folder with -o."
            ) from error

    def _name_of(self, path: Path) -> str:
        path, folder = path.resolve(), self.path.resolve()
        return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else ""

    def _take_over(self) -> None:
        if self._takeover is None:
            return
        (case_text, kept), self._takeover = self._takeover, None
        name = "case.toml"
        if case_text is not None:
            if os.path.lexists(self.path / name) and not self._ledger.owns(name):
                name = "case.filled.toml"
                note(f"{self.path / 'case.toml'} is yours, so the filled-in case is in {name}.")
            kept += (name,)  # it may be this run's input, so it is replaced and never absent
        # What vouches for the rest goes first, in case we are killed half way.
        earlier = sorted(self._ledger.names(), key=lambda file: not file.endswith(".json"))
        self._remove(file for file in earlier if not file.startswith(kept))
        if case_text is not None:
            self.write_text(name, case_text)

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            path = self.path / name
            if self._ledger.owns(name):
                path.unlink()
                if "/" in name:
                    with suppress(OSError):  # unless it holds more
                        path.parent.rmdir()
            if not os.path.lexists(path):
                self._ledger.forget(name)

    def _publish(self, files: Mapping[str, tuple[Path, Stamp]], durable: bool) -> None:
        self._take_over()
        for name in files:
            target = self.path / name
            if os.path.lexists(target.parent) and not target.parent.is_dir():
                self._set_aside(target.parent)
            target.parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(target) and not self._ledger.owns(name):
                self._set_aside(target)
        self._ledger.enter({name: stamp for name, (_, stamp) in files.items()})
        for name, (temporary, _) in files.items():
            temporary.replace(self.path / name)
            self._ledger.settle(name)
        if durable:
            for folder in {self.path, *((self.path / name).parent for name in files)}:
                sync(folder)

    def _set_aside(self, path: Path) -> None:
        candidates = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in count(1))
        aside = next(candidate for candidate in candidates if not os.path.lexists(candidate))
        path.rename(aside)
        note(f"{path} was not as caffe-fem wrote it, so it is kept as {aside.name}.")
