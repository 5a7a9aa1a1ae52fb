"""Arrays by cell on disk: one part for each rank, and a manifest that makes them current.

A part is an uncompressed `.npz`. Each array has a twin that holds a CRC-32 for every few rows, so
a reader can fetch and verify only the rows that it needs.
"""

import json
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caffe_fem import __version__
from caffe_fem.errors import InputError
from caffe_fem.parallel import Comm, together
from caffe_fem.results.folder import OutputFolder

FORMAT = 1
MANIFEST = "manifest.json"
_BLOCK_BYTES = 4096


def write_store(
    folder: OutputFolder,
    comm: Comm | None,
    name: str,
    arrays: Mapping[str, NDArray],
    header: Mapping[str, Any],
    *,
    about_part: Mapping[str, Any] | None = None,
    durable: bool = False,
) -> None:
    """Replace the store `name` in one step: until then, the last one stays whole. Collective."""
    with together(comm):
        arrays = {key: np.ascontiguousarray(values) for key, values in arrays.items()}
        lengths = {key: len(values) for key, values in arrays.items()}
        cells = lengths["cell_ids"]
        # A killed write's parts would take the room that this one needs.
        if folder.is_writer and (folder.path / name / MANIFEST).exists():
            with suppress(InputError):
                _remove_unlisted(folder, name, Store(folder.path / name, "").parts)
        if set(lengths.values()) != {cells}:
            raise ValueError(f"every array needs one row for each cell, not {lengths}")
    generation = os.urandom(4).hex()
    generation, rank = (generation, 0) if comm is None else (comm.bcast(generation), comm.rank)
    file = f"{generation}-{rank}.npz"
    part = {"file": file, "cells": cells, **(about_part or {})}
    layout = {key: [values.dtype.str, values.shape[1:]] for key, values in arrays.items()}
    everyone = [(part, layout)] if comm is None else comm.gather((part, layout))
    folder.write_parts(
        f"{name}/{file}" if cells else None,
        lambda path: _write_part(path, file, arrays),
        durable=durable,
    )
    with together(comm):
        if rank == 0:
            parts, layouts = zip(*(pair for pair in everyone if pair[0]["cells"]), strict=True)
            if any(other != layouts[0] for other in layouts):
                raise ValueError("the ranks' arrays differ in name, type or shape")
            manifest = {"format": FORMAT, "written_by": __version__, **header}
            manifest |= {"arrays": layouts[0], "parts": parts}
            manifest = json.loads(json.dumps(manifest, default=lambda array: array.tolist()))
            text = json.dumps({**manifest, "checksum": _checksum(manifest)})
            folder.write_text(f"{name}/{MANIFEST}", text + "\n", durable=durable)
            _remove_unlisted(folder, name, parts)


def _remove_unlisted(folder: OutputFolder, name: str, parts: Iterable[Mapping[str, Any]]) -> None:
    listed = (MANIFEST, *(part["file"] for part in parts))
    folder.remove(f"{name}/", keep={f"{name}/{file}" for file in listed})


class Store:
    """A store's manifest, and verified rows from its parts. `cure` ends each refusal."""

    def __init__(self, path: Path, cure: str) -> None:
        self.path, self._cure = path, cure
        with self._reading(MANIFEST):
            self.manifest = json.loads((path / MANIFEST).read_bytes())
            version = int(self.manifest["format"])
            checksum = self.manifest.pop("checksum", None)
        if version > FORMAT:
            raise InputError(
                f"{path}: has format {version}, from the newer caffe-fem "
                f"{self.manifest.get('written_by', '')}; this one reads up to format {FORMAT}. "
                "Upgrade caffe-fem."
            )
        if checksum != _checksum(self.manifest):
            raise self._damaged(MANIFEST, "its checksum is wrong")
        self.parts: list[dict[str, Any]] = self.manifest["parts"]
        self.names: list[str] = list(self.manifest["arrays"])

    def empty(self, name: str, count: int) -> NDArray:
        kind, shape = self.manifest["arrays"][name]
        return np.empty((count, *shape), dtype=kind)

    def read(self, part: int, name: str, rows: NDArray) -> NDArray:
        """These rows of one part's array, in the order asked."""
        values = self.empty(name, len(rows))
        self.read_into(values, np.arange(len(rows)), part, name, rows)
        return values

    def read_into(
        self, values: NDArray, places: NDArray, part: int, name: str, rows: NDArray
    ) -> None:
        """Do `values[places] = array[rows]`, holding at most a few megabytes besides."""
        if not values.size or not len(rows):
            return
        file, cells = Path(self.parts[part]["file"]).name, self.parts[part]["cells"]
        row_bytes = values[:1].nbytes
        block = _rows_in_block(row_bytes)
        order = np.argsort(rows, kind="stable")
        rows, places = rows[order], places[order]
        blocks = rows // block
        breaks = (np.diff(blocks) > 1) | (np.diff(blocks * (block * row_bytes) >> 22) > 0)
        ends = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(rows)]
        with self._reading(file), (self.path / file).open("rb", buffering=0) as stream:
            with zipfile.ZipFile(stream) as archive:
                start = _data_offset(stream, archive, name, cells * row_bytes)
                sums = _data_offset(stream, archive, f"{name}.crc", 4 * math.ceil(cells / block))
            for low, high in pairwise(ends):
                first, last = int(blocks[low]), int(blocks[high - 1]) + 1
                count = min(last * block, cells) - first * block
                data = _read(stream, start + first * block * row_bytes, count * row_bytes)
                found = _block_checksums(memoryview(data), block * row_bytes, file, name, first)
                if found.tobytes() != _read(stream, sums + 4 * first, 4 * (last - first)):
                    raise self._damaged(file, f"the checksum of {name} is wrong")
                run = np.frombuffer(data, values.dtype).reshape(count, *values.shape[1:])
                values[places[low:high]] = run[rows[low:high] - first * block]

    @contextmanager
    def _reading(self, file: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except FileNotFoundError:
            raise self._damaged(file, "it is missing") from None
        except PermissionError:
            raise InputError(f"{self.path / file}: may not be read. Check its owner.") from None
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            OverflowError,
            NotImplementedError,
            struct.error,
            zipfile.BadZipFile,
        ):
            raise self._damaged(file, "it is cut short or overwritten") from None

    def _damaged(self, file: str, reason: str) -> InputError:
        return InputError(f"{self.path / file}: is damaged ({reason}). {self._cure}")


def _write_part(path: Path, file: str, arrays: Mapping[str, NDArray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            row_bytes = max(values[:1].nbytes, 1)
            data = values.reshape(-1).view(np.uint8).data
            sums = _block_checksums(data, _rows_in_block(row_bytes) * row_bytes, file, name, 0)
            for member, array in ((name, values), (f"{name}.crc", sums)):
                with archive.open(f"{member}.npy", "w", force_zip64=True) as stream:
                    header = np.lib.format.header_data_from_array_1_0(array)
                    np.lib.format.write_array_header_1_0(stream, header)
                    stream.write(array.reshape(-1).view(np.uint8).data)


def _rows_in_block(row_bytes: int) -> int:
    return max(1, _BLOCK_BYTES // row_bytes)


def _block_checksums(data: memoryview, size: int, file: str, name: str, first: int) -> NDArray:
    """Seeded by the place, so that sound data from another part or checkpoint is refused too."""
    seed = zlib.crc32(f"{file}/{name}".encode()) + first
    starts = enumerate(range(0, len(data), size), start=seed)
    return np.array([zlib.crc32(data[at : at + size], n & 0xFFFFFFFF) for n, at in starts], "<u4")


def _data_offset(stream: Any, archive: zipfile.ZipFile, name: str, size: int) -> int:
    """Where the last `size` bytes of a member lie; in a `.npy` they are the array."""
    member = archive.getinfo(f"{name}.npy")
    name_and_extra = sum(struct.unpack("<HH", _read(stream, member.header_offset + 26, 4)))
    return member.header_offset + 30 + name_and_extra + member.file_size - size


def _read(stream: Any, offset: int, size: int) -> bytes:
    stream.seek(offset)
    return stream.read(size)


def _checksum(manifest: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())
