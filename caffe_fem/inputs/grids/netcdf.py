"""NetCDF files, by the CF conventions and the habits beside them. This runs in a child process."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.inputs.grids.layout import Choice, Layout, Reader, Window, chosen, filled
from caffe_fem.inputs.tables.units import Heading
from caffe_fem.inputs.units import conversion
from caffe_fem.parameters.fields import Array

_NAMES = {
    "x": r"n?x[01c]?|xx|x_?(coord\w*|axis|dim|m|km)|east(ing)?|projection_x_coordinate|rlon"
    r"|grid_longitude",
    "y": r"n?y[01c]?|yy|y_?(coord\w*|axis|dim|m|km)|north(ing)?|projection_y_coordinate|rlat"
    r"|grid_latitude",
    "lon": r"(nav_|x)?lon(g|gitude)?(_?2d)?|degrees?_?e(ast)?",
    "lat": r"(nav_|x)?lat(itude)?(_?2d)?|degrees?_?n(orth)?",
    "time": r"t|time\w*|years?|months?|\w+ since .*",
}
_SYSTEM = r"crs(_wkt)?|spatial_(ref|epsg|proj4?)|epsg(_code)?|proj4?(_?(string|text|params))?|srs"


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[tuple[Layout, Reader, Reader]]:
    """The layout, and readers of the pixels' values and positions."""
    import netCDF4

    with netCDF4.Dataset(path) as dataset:
        variables = list(_all_variables(dataset))
        # The classic formats read as zeros where the file stops short.
        is_classic = dataset.data_model.startswith("NETCDF3")
        if is_classic and path.stat().st_size < sum(v.size * v.dtype.itemsize for v in variables):
            raise OSError("it is smaller than its header says")
        grids = [
            variable
            for variable in variables
            if len(_dimensions(variable)) >= 2
            and np.dtype(variable.dtype).kind in "fiu"
            and not (_role(variable) or re.search("b(ou)?nds$", variable.name))
        ]
        if not grids:
            raise InputError(
                "it holds no variable along x and y; give a history or a profile as a text table"
            )
        names = [f"{grid.group().path}/{grid.name}".lstrip("/") for grid in grids]
        grid = _Grid(dataset, grids[chosen(names, choice)], choice)
        if len(grids) > 1 and choice.variable is None:
            grid.layout.notes.append(f"took the variable {grid.layout.labels[0]!r}")
        yield grid.layout, grid.values, grid.positions


def _all_variables(group: Any) -> Iterator[Any]:
    yield from group.variables.values()
    for inner in group.groups.values():
        yield from _all_variables(inner)


def _seen_from(group: Any) -> dict[str, Any]:
    """The variables of a group, and of those around it."""
    return (_seen_from(group.parent) if group.parent else {}) | group.variables


class _Grid:
    def __init__(self, dataset: Any, variable: Any, choice: Choice) -> None:
        self._variable, self._others = variable, list(_seen_from(variable.group()).values())
        self._plane = self._horizontal_dimensions()
        lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
        shape = tuple(lengths[name] for name in self._plane)
        rest = [name for name in _dimensions(variable) if name not in self._plane]
        count = lengths[rest[0]] if rest else 1
        self._records = _records(variable.name, rest, count, choice.record)
        axes = [self._coordinate(name) for name in self._plane]
        has_axes = all(axis is not None for axis in axes)
        self._pair = self._positions_of("lon", "lat") or self._positions_of("x", "y")
        if not has_axes and not self._pair:
            raise InputError(
                f"{variable.name} runs along {' and '.join(self._plane)}, which have no "
                "coordinates; add variables x and y, or longitude and latitude"
            )
        unit, sizes = _unit_of(axes) if has_axes else ("", [1.0])
        self.layout = Layout(
            shape=shape,
            labels=_labels(variable),
            unit=_text(variable, "units") or _text(variable, "unit"),
            is_downward=_text(variable, "positive").lower() == "down",
            axes=tuple(filled(axis[:]).ravel() * s for axis, s in zip(axes, sizes, strict=True))
            if has_axes
            else None,
            axes_unit=unit,
            system=_system(dataset, variable, sizes[0]),
            positions_unit=_unit_of(self._pair)[0] if self._pair else None,
            records=count,
        )
        if rest and len(self._records) == 1 and (along := self._coordinate(rest[0])) is not None:
            when = f"{filled(along[:]).ravel()[self._records[0]]:.8g} {_text(along, 'units')}"
            self.layout.notes.append(f"took the record at {along.name} = {when.strip()}")

    def values(self, window: Window) -> Array:
        total = sum(self._part(self._variable, window, record) for record in self._records)
        return np.asarray(total) / len(self._records)

    def positions(self, window: Window) -> Array:
        parts = [self._part(variable, window, 0) for variable in self._pair]
        return np.stack(parts, axis=-1) * _unit_of(self._pair)[1]

    def _part(self, variable: Any, window: Window, record: int) -> Array:
        along = dict(zip(self._plane, window, strict=True))
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        index = tuple(along.get(name, record if size > 1 else 0) for name, size in sizes)
        kept = [name for name in variable.dimensions if name in along]
        if any(part.step for part in window):  # the library is slow at strides, unlike NumPy
            at = variable.dimensions.index(kept[0])
            lines = range(variable.shape[at])[along[kept[0]]]
            whole = [slice(None) if isinstance(part, slice) else part for part in index]
            rows = (variable[(*whole[:at], line, *whole[at + 1 :])] for line in lines)
            values = np.array([filled(row)[along[kept[1]]] for row in rows])
        else:
            values = filled(variable[index])
        return values if kept == self._plane else values.T

    def _horizontal_dimensions(self) -> list[str]:
        """Those of x and y. Where nothing tells, they are the last two, with x last."""
        names = _dimensions(self._variable)
        roles = {name: self._role_of_dimension(name) for name in names}
        x = [name for name in names if roles[name] in ("x", "lon")]
        y = [name for name in names if roles[name] in ("y", "lat")]
        unknown = [name for name in reversed(names) if not roles[name]]
        x = x or unknown[:1]
        y = y or [name for name in unknown if name not in x]
        if not (x and y):
            raise InputError(
                f"{self._variable.name} runs along {', '.join(names)}; it needs x and y"
            )
        return [x[-1], y[0]]

    def _role_of_dimension(self, name: str) -> str:
        coordinate = self._coordinate(name)
        return ("" if coordinate is None else _role(coordinate)) or _role_among([name])

    def _coordinate(self, dimension: str) -> Any:
        along = [
            variable
            for variable in self._others
            if _dimensions(variable) == [dimension] and np.dtype(variable.dtype).kind in "fiu"
        ]
        known = [variable for variable in along if _role(variable)]
        known.sort(key=lambda variable: _role(variable) in ("lon", "lat"))
        own = [variable for variable in along if variable.name == dimension]
        # A variable that is named after its dimension may do no more than count it.
        if own and known and not (_text(own[0], "units") or own[0].name.lower() in ("x", "y")):
            own = [] if np.array_equal(np.diff(own[0][:2]), [1]) else own
            known.sort(key=lambda variable: variable.name == dimension)
        return next(iter(own + known), None) if own or known else self._as_long_as(dimension)

    def _as_long_as(self, dimension: str) -> Any:
        """HDF5 files and some scripts give each variable dimensions of its own."""
        length = self._variable.shape[self._variable.dimensions.index(dimension)]
        roles = {_role_among([dimension])} - {""} or {"x", "y", "lon", "lat"}
        fitting = [
            variable
            for variable in self._others
            if variable.size == length > 1
            and len(own := _dimensions(variable)) == 1
            and own[0] not in self._variable.dimensions
            and _role(variable) in roles
        ]
        return fitting[0] if len(fitting) == 1 else None

    def _positions_of(self, *roles: str) -> list[Any]:
        """Variables that give each pixel's place."""
        over = [v for v in self._others if sorted(_dimensions(v)) == sorted(self._plane)]
        found = [[variable for variable in over if _role(variable) == role] for role in roles]
        return [each[0] for each in found] if all(found) else []


def _records(name: str, dimensions: list[str], count: int, wanted: int | str | None) -> range:
    if len(dimensions) > 1:
        raise InputError(f"{name} also runs along {' and '.join(dimensions)}; cut out one of them")
    if wanted == "mean" or (wanted is None and count == 1):
        return range(count)
    if isinstance(wanted, int) and 0 < abs(wanted) <= count:
        first = wanted - 1 if wanted > 0 else count + wanted
        return range(first, first + 1)
    along = f" along {dimensions[0]}" if dimensions else ""
    raise InputError(
        f"{name} has {count} record{'s' * (count > 1)}{along}; choose one with `record`, from 1 "
        f'to {count} or -1 for the last, as in {{ file = ..., record = 1 }}, or record = "mean"'
    )


def _dimensions(variable: Any) -> list[str]:
    return [name for name, n in zip(variable.dimensions, variable.shape, strict=True) if n > 1]


def _text(variable: Any, attribute: str) -> str:
    names = [name for name in variable.ncattrs() if name.lower() == attribute]
    return str(variable.getncattr(names[0])).strip() if names else ""


def _labels(variable: Any) -> tuple[str, ...]:
    return variable.name, _text(variable, "standard_name"), _text(variable, "long_name")


def _role(variable: Any) -> str:
    """Which coordinate a variable is, if any."""
    texts = [_text(variable, "standard_name"), variable.name, _text(variable, "axis")]
    if len(_dimensions(variable)) > 1:  # there T is a temperature
        role = _role_among([*texts[:2], _text(variable, "units")])
        return "" if role == "time" else role
    described = Heading.of(_text(variable, "long_name")).name.replace(" ", "_")
    return _role_among([*texts, _text(variable, "units"), described])


def _role_among(texts: list[str]) -> str:
    found = (role for t in texts for role in _NAMES if re.fullmatch(_NAMES[role], t.lower()))
    return next(found, "")


def _unit_of(pair: list[Any]) -> tuple[str, list[float]]:
    """The unit of a pair of coordinates, and the factors that bring them to it."""
    units = [_text(v, "units") or _length_in(_text(v, "long_name")) for v in pair]
    is_rotated = any(variable.name.lower() in ("rlon", "rlat") for variable in pair)
    is_angle = is_rotated or any(_role(variable) in ("lon", "lat") for variable in pair)
    lengths = [conversion(unit, "m") for unit in units]
    if any(u.lower().startswith("deg") for u in units) or (is_angle and not any(units)):
        return "rotated" if is_rotated else "degrees", [1.0, 1.0]
    for variable, unit, length in zip(pair, units, lengths, strict=True):
        if length is None:
            raise InputError(f"{variable.name} is in {unit!r}; give it in m or km")
    return "m" if any(units) else "", [length[0] for length in lengths if length]


def _length_in(description: str) -> str:
    unit = Heading.of(description).unit
    return unit if conversion(unit, "m") else ""


def _system(dataset: Any, variable: Any, metres: float) -> str | dict[str, Any] | None:
    """An EPSG code comes first, as BedMachine's grid mapping names the wrong ellipsoid."""
    variables = _seen_from(variable.group())
    named = variables.get(_text(variable, "grid_mapping").split(":")[0])
    mappings = [v for v in variables.values() if _text(v, "grid_mapping_name") or v.name == "crs"]
    mapping = mappings[0] if named is None and len(mappings) == 1 else named
    own = {} if mapping is None else {key: mapping.getncattr(key) for key in mapping.ncattrs()}
    overall = {key: dataset.getncattr(key) for key in dataset.ncattrs()}
    texts = [
        [str(value).strip() for key, value in held.items() if re.fullmatch(_SYSTEM, key.lower())]
        for held in (own, overall)
    ]
    for text in sorted(texts[0], key=lambda text: "[" in text) + texts[1]:
        if code := re.fullmatch(r"(?:\+init=)?(?:epsg:? ?)?(\d{4,5})(?:\.0)?", text, re.I):
            return f"EPSG:{code[1]}"
        if "[" in text:
            return text
    if not texts[0] and "grid_mapping_name" in own:
        offsets = {key: float(own[key]) * metres for key in own if key.startswith("false_")}
        return {key: np.asarray(value).tolist() for key, value in own.items()} | offsets
    return next(iter(texts[0] + texts[1]), None)
