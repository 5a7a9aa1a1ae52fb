"""The record of which files in a folder are caffe-fem's own, and still as it wrote them."""

import json
import os
import stat
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

LEDGER = "caffe-fem.files"
_ALWAYS_READ = 1 << 22  # bytes; a larger file with the same size and time counts as unchanged


class Stamp(NamedTuple):
    size: int
    modified: int
    checksum: int


def stamp_of(path: Path) -> Stamp:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            checksum = zlib.crc32(chunk, checksum)
    status = path.stat()
    return Stamp(status.st_size, status.st_mtime_ns, checksum)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot sync a folder, and Windows opens none
            raise


class Ledger:
    """A file is entered before it takes its name, so a kill never leaves one unaccounted for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / LEDGER
        self._stamps: dict[str, list[Stamp]] = {}
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        for line in lines:
            try:
                name, *numbers = json.loads(line)
                if _is_inside(name):
                    self._stamps.setdefault(name, []).append(Stamp(*numbers))
            except (ValueError, TypeError):
                continue  # cut short by a kill or a full disk

    def names(self) -> list[str]:
        return list(self._stamps)

    def knows(self, name: str) -> bool:
        return name in self._stamps

    def owns(self, name: str) -> bool:
        """Whether this file exists, was written by us, and has not been edited."""
        path = self._folder / name
        try:
            status = path.lstat()
        except OSError:
            return False
        stamps = [stamp for stamp in self._stamps.get(name, []) if stamp.size == status.st_size]
        if not stamps or not stat.S_ISREG(status.st_mode):
            return False
        if status.st_size > _ALWAYS_READ and any(s.modified == status.st_mtime_ns for s in stamps):
            return True
        return stamp_of(path).checksum in [stamp.checksum for stamp in stamps]

    def enter(self, stamps: Mapping[str, Stamp]) -> None:
        with self._path.open("a") as file:
            file.write("".join(_line(name, stamp) for name, stamp in stamps.items()))
        for name, stamp in stamps.items():
            self._stamps.setdefault(name, []).append(stamp)

    def settle(self, name: str) -> None:
        """The file last entered has taken its name, so earlier versions are gone."""
        del self._stamps[name][:-1]

    def forget(self, name: str) -> None:
        self._stamps.pop(name, None)

    def compact(self, temporary: Path) -> None:
        if not self._stamps:
            self._path.unlink(missing_ok=True)
            return
        entries = sorted(self._stamps.items())
        temporary.write_text("".join(_line(name, s) for name, stamps in entries for s in stamps))
        temporary.replace(self._path)


def _line(name: str, stamp: Stamp) -> str:
    # The line break comes first, which parts this entry from one that was cut short.
    return "\n" + json.dumps([name, *stamp])


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return not path.is_absolute() and ".." not in path.parts
