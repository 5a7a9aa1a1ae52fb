"""Users' text files, in whatever encoding and with whatever line ends they were saved."""

import codecs
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.messages import nearest

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "is a zip archive or an .ods workbook; save the table as CSV or .xlsx",
    b"\xd0\xcf\x11\xe0": "is an old Excel workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
    b"{\\rtf": "is rich text; save it as plain text",
    b"%PDF": "is a PDF; save the table as CSV",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the file with `git lfs pull`",
}


def require_file(path: Path) -> int:
    """Return the size of a regular file, or say why there is none."""
    try:
        if path.is_file():
            return path.stat().st_size
        if path.exists():
            raise InputError(f"{path} is not a regular file; name a file")
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check the path") from None
    close = nearest(path.name, beside[:2000], cutoff=0.75)
    cure = f"did you mean {close}?" if close else "check the path"
    raise InputError(f"{path} does not exist; {cure}")


def read_bytes(path: Path, count: int = -1) -> bytes:
    """Return the file's contents, or their first `count` bytes."""
    require_file(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check its rights") from None


def read_text(path: Path, most_bytes: int, if_larger: str) -> str:
    """Return the file's text, with plain newlines."""
    if (size := require_file(path)) > most_bytes:
        raise InputError(
            f"{path} has {size / 1e6:.1f} MB, over the limit of {most_bytes / 1e6:g} MB; "
            + if_larger
        )
    raw = read_bytes(path)
    for start, complaint in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{path} {complaint}")
    try:
        text = _decoded(raw)
    except UnicodeError:
        raise InputError(f"{path} is cut short or damaged; save it again as UTF-8") from None
    if text.count("\0") > len(text) / 100 or "\0\0\0\0" in text:
        raise InputError(f"{path} is damaged or not a text file; save it as plain text")
    # Files that were joined keep a byte-order mark inside; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    start = raw[:4096]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeError:
        # Code pages agree on digits, signs and plain letters, which is all that we act on.
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
