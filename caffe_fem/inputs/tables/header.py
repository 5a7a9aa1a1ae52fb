"""Find where a table's numbers start, and the names above them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from caffe_fem.inputs.tables.cells import is_missing, is_number, split
from caffe_fem.inputs.units import is_unit

_COMMENT = re.compile(r'\s*"?(#(?!N/A|NV|[A-Z/0]+[!?])|%|!|//)+')
_RULE = re.compile(r'[\s\-=_*+|:,;"#()\[\]]*')


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


@dataclass(frozen=True)
class Shape:
    """What the rows of a table have in common."""

    delimiter: str | None
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers

    @classmethod
    def of(cls, lines: Sequence[str], delimiter: str | None) -> "Shape | None":
        rows = [split(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(is_number, row))]
        if not rows:
            return None
        width = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
        if delimiter == "\t":  # some programs drop the tabs at the end of a row
            width = max(map(len, rows[len(rows) // 4 :]))
        columns = zip(*(row for row in rows if len(row) == width), strict=True)
        numeric = [
            index
            for index, cells in enumerate(columns)
            if 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)
        ]
        return cls(delimiter, width, tuple(numeric)) if numeric else None

    def is_row(self, line: str) -> bool:
        """Whether the line is data, though perhaps with a slip of the pen."""
        cells = split(line, self.delimiter)
        given = [cells[i] for i in self.numeric if i < len(cells) and not is_missing(cells[i])]
        count = sum(map(is_number, given))
        if len(cells) != self.width:
            return count == len(given) > 1
        if count == len(given):
            return count > 0
        starts_with_number = is_number(cells[self.numeric[0]])
        return 2 * count + starts_with_number > len(self.numeric) or (
            count > 0 and all(re.search(r"\d|^-?inf|^#", cell, re.IGNORECASE) for cell in given)
        )

    def holds_a_number(self, line: str) -> bool:
        cells = split(line, self.delimiter)
        return any(is_number(cells[i]) for i in self.numeric if i < len(cells))


def find_names(above: Sequence[str], shape: Shape) -> list[str] | None:
    """The column names among the lines above the numbers, joined with a row of units if any."""
    lines = [line for line in above if not _RULE.fullmatch(line)]
    plain = [line for line in lines if not is_comment(line)][-4:]
    commented = [_COMMENT.sub("", line, count=1) for line in lines if is_comment(line)][-2:]
    for candidates in (plain, commented):
        fitting = [names for line in candidates if (names := _as_names(line, shape))]
        if len(fitting) > 1 and _are_units(fitting[-1]):
            pairs = zip(fitting[-2], fitting[-1], strict=True)
            return [f"{name} [{unit.strip('[]() ')}]" if unit else name for name, unit in pairs]
        fitting = [names for names in fitting if all(names[i] for i in shape.numeric[1:])]
        if fitting:
            return fitting[-1]
    return None


def is_counted_header(first: list[str], second: list[str]) -> bool:
    """pandas heads columns without names 0, 1, 2, above numbers that all have a point."""
    skip = int(first[0] == "")
    counts = first[skip:] == [str(number) for number in range(len(first) - skip)]
    return counts and all("." in cell for cell in second[skip:])


def with_whole_cells(lines: list[str]) -> None:
    """Rejoin quoted cells that hold line breaks, leaving empty lines to keep the count."""
    for number, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line) and not is_comment(line):
            following = lines[number + 1 : number + 4]
            end = next((n for n, later in enumerate(following, 1) if '"' in later), 0)
            if end and re.match(r'[^",;\t]*"([,;\t]|$)', following[end - 1]):
                lines[number + end] = " ".join([line, *following[:end]])
                lines[number : number + end] = [""] * end


def _are_units(cells: list[str]) -> bool:
    bare = [cell.strip("[]() ") for cell in cells if cell]
    return any(map(is_unit, bare)) and all(is_unit(cell) or cell in "-1#" for cell in bare)


def _as_names(line: str, shape: Shape) -> list[str] | None:
    for names in _splittings(line, shape.delimiter):
        while len(names) > shape.width and not names[-1]:
            names.pop()
        if shape.delimiter and shape.numeric[-1] < len(names) < shape.width:
            names += [""] * (shape.width - len(names))
        if len(names) == shape.width and (
            not any(is_number(names[i]) for i in shape.numeric) or _are_units(names)
        ):
            return names
    return None


def _splittings(line: str, delimiter: str | None) -> Iterator[list[str]]:
    line = re.sub(r"^\s*(columns?|fields|variables)\s*[:=]\s*", "", line[:100_000], flags=re.I)
    if delimiter is not None:
        yield split(line, delimiter)
    # A header typed by hand need not share the rows' delimiter, and its names may hold spaces.
    line = line.strip()
    for other in ("\t", ";", ","):
        if other in line:
            yield split(line, other)
            return
    if re.search(r"[a-z] (profile|data|log|record|measurements)$", line, re.IGNORECASE):
        return  # a title, with as many words as there are columns
    if '"' in line:
        yield split(line, None)
    yield re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]{0,60}[)\]]){0,3}|[(\[][^)\]]{0,60}[)\]]", line)
    yield re.split(r"\s{2,}", line)
    yield [name.strip() for name in re.split(r"(?<=[)\]])\s", line)]
