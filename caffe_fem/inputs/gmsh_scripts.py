"""Vetting gmsh input. A `.geo` file is a program, which may describe a mesh and no more.

gmsh never opens the user's files by their own names. It gets copies without comments, in a folder
of ours, so the text that was searched is the text that runs, however gmsh divides it into words.
"""

import mmap
import re
from dataclasses import dataclass, field
from pathlib import Path

from caffe_fem.errors import InputError
from caffe_fem.inputs.text import read_bytes, read_text
from caffe_fem.messages import note

MOST_SCRIPT_BYTES = 50_000_000
MOST_FILES = 200
_SCRIPTS = (".geo", ".geo_unrolled", ".pos", ".opt", ".inc", ".dat", ".txt", ".pro", ".par", "")
_SHAPES = (".stl", ".brep", ".step", ".stp", ".iges", ".igs")

_STRING = r""""[^"]*"|'[^']*'"""
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
# Tells a command from a variable of that name. gmsh may see a comment where we saw a string.
_ARGUMENT = r"""\b(?=\s*(?:["'A-Za-z_]|/[*/]))"""
_FILE_USE = re.compile(
    rf"\b(Include|Merge|MergeWithBoundingBox|Save)\s*({_STRING})\s*;|({_STRING})"
)
_PROGRAMS = {
    rf"(NonBlocking)?SystemCall|System{_ARGUMENT}|OnelabRun|ExternalProcess": "runs a program",
    r"StringToName|S2N\b": "can spell any command",
    r"Plugin\b": "can write files",
}
_OTHER_COMMANDS = {
    rf"(Save|Print|CreateDir|SendToServer){_ARGUMENT}|LogFileName": "writes a file",
    r"""\bPrintf(?=\s*\([^;]{0,2000}\)\s*>>?\s*["'A-Za-z_][^;)]{0,2000};)""": "writes a file",
    r"\bExit\b|\bSleep\b": "stops gmsh",
    rf"(Include|Merge|MergeWithBoundingBox){_ARGUMENT}": "needs a plain file name in quotes",
}
_READ = "\0"  # stands for a vetted `Merge` or `Include`; `read_text` leaves none of its own
_MESH_STARTS = ("$MeshFormat", "$Comments")
_BLANKS = "\ufeff \t\r\n"


@dataclass
class Stage:
    """A folder of vetted files. `origins` gives the user's path for each name in it."""

    folder: Path
    origins: dict[str, Path] = field(default_factory=dict)
    structured: bool = False  # whether cell counts may be set directly, and not by sizes

    def add(self, path: Path) -> Path:
        """Vet a `.msh` or `.geo` file and all that it reads; return what gmsh should open."""
        if path.suffix.lower() not in (".msh", ".msh2", ".msh4", ".geo", ".geo_unrolled"):
            raise InputError(f"{path}: give a gmsh file whose name ends in .msh or .geo")
        return self.folder / self._file(path, ())

    def _file(self, path: Path, parents: tuple[Path, ...]) -> str:
        if not path.is_file():
            raise InputError(
                f"{path}: no such file; paths are relative to the file that names them"
            )
        if path.resolve() in parents:
            raise InputError(f"{path}: it includes itself; remove that line")
        options = path.with_name(path.name + ".opt")
        if options.is_file():
            _refuse(options, _without_comments(options), _PROGRAMS)
            note(f"{options} was not read; put any mesh options in the .geo file.")
        suffix = path.suffix.lower()
        if suffix.startswith(".msh"):
            return self._mesh(path)
        if suffix in _SHAPES:
            return self._link(path, suffix)
        if suffix not in _SCRIPTS:
            raise InputError(f"{path}: a .geo file may merge only .geo, .msh, .pos and CAD files")
        return self._script(path, (*parents, path.resolve()))

    def _name(self, path: Path, suffix: str) -> str:
        if len(self.origins) >= MOST_FILES:
            raise InputError(f"{path}: a .geo file may read at most {MOST_FILES} files; join some")
        name = f"vetted-{len(self.origins):03}{suffix}"
        self.origins[name] = path
        return name

    def _link(self, path: Path, suffix: str) -> str:
        name = self._name(path, suffix)
        (self.folder / name).symlink_to(path.resolve())
        return name

    def _mesh(self, path: Path) -> str:
        """gmsh goes by the first line, and runs as a script whatever is not a mesh."""
        with path.open("rb") as file:
            start = file.read(256)
            encoding = _wide_encoding(start)
            text = start.decode(encoding or "utf-8", errors="replace").lstrip(_BLANKS)
            if not text.startswith(_MESH_STARTS):
                raise InputError(
                    f"{path}: not a gmsh mesh, as it does not start with $MeshFormat; save it "
                    "from gmsh in format 2.2 or 4.1, or name it .geo if it is a script"
                )
            if encoding or re.match("[^\r\n]*\r+[^\r\n]", text):
                cause = "it is in UTF-16" if encoding else "its lines end in CR alone"
                raise InputError(
                    f"{path}: {cause}, which gmsh cannot read; save it as UTF-8 with LF or CRLF "
                    "line ends, or save it again from gmsh"
                )
            skipped = start.index(b"$")
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                if content.rfind(b"$EndElements") < 0:
                    raise InputError(f"{path}: cut short, as it lacks $EndElements; save it again")
                if not skipped:
                    return self._link(path, ".msh")
                name = self._name(path, ".msh")
                (self.folder / name).write_bytes(content[skipped:])
        return name

    def _script(self, path: Path, parents: tuple[Path, ...]) -> str:
        name, text = self._name(path, ".geo"), _without_comments(path)
        _refuse(path, text, _PROGRAMS)
        reads = []

        def redirect(match: re.Match[str]) -> str:
            command, target = match[1], path.parent / (match[2] or match[3])[1:-1]
            lines = "\n" * match[0].count("\n")
            if command == "Save":
                note(f"{path}: its Save command was skipped.")
                return " " + lines
            if command:
                verb = "Include" if target.suffix.lower() in _SCRIPTS else "Merge"
                reads.append(f' {verb} "{self._file(target, parents)}"; ')
                return _READ + lines
            if (
                re.fullmatch(r"\.\w{1,5}", target.suffix)
                and len(match[3]) < 250
                and target.is_file()
            ):
                return f'"{self._link(target, target.suffix)}"'  # data, as for ListFromFile
            return match[0]

        text = _FILE_USE.sub(redirect, text)
        _refuse(path, text, _PROGRAMS | _OTHER_COMMANDS)
        # Warning takes the same arguments as Printf, but cannot send them to a file.
        text = re.sub(_READ, lambda _: reads.pop(0), text.replace("Printf", "Warning"))
        self.structured |= bool(re.search("Transfinite|Layers", text))
        (self.folder / name).write_text(f" {text}\n", encoding="utf-8")  # so it never starts "$"
        return name


def _wide_encoding(start: bytes) -> str | None:
    """Which UTF-16 a file that opens with ASCII is in, with or without a byte-order mark."""
    for mark, encoding in (
        (rb"\xff\xfe|[^\0]\0", "utf-16-le"),
        (rb"\xfe\xff|\0[^\0]", "utf-16-be"),
    ):
        if re.match(mark, start):
            return encoding
    return None


def _without_comments(path: Path) -> str:
    if b"$MeshFormat" in read_bytes(path, 14):  # perhaps after a byte-order mark
        raise InputError(f"{path}: not a gmsh script; if it is a mesh, end its name in .msh")
    text = read_text(path, MOST_SCRIPT_BYTES, "mesh it and give the .msh file")

    def blank(match: re.Match[str]) -> str:
        return " " + "\n" * match[0].count("\n") if match[0][0] == "/" else match[0]

    return _STRING_OR_COMMENT.sub(blank, text)


def _refuse(path: Path, text: str, rules: dict[str, str]) -> None:
    for pattern, reason in rules.items():
        if match := re.search(pattern, text):
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{path}, line {line}: {match[0]} {reason}, so it is refused; remove it, or run "
                "gmsh yourself and give the .msh file"
            )
