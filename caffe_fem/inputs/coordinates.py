"""The headings by which a table's coordinates are known."""

from caffe_fem.errors import InputError
from caffe_fem.inputs.tables import Table

X, Y = r"x( coord\w*)?|east(ing)?|utm ?[ex]", r"y( coord\w*)?|north(ing)?|utm ?[ny]"
DISTANCE = r"(\w+ )*dist(ance)?( \w+)*"
LONGITUDE, LATITUDE = r"(lon|long|lng|longitude)( \w+)*", r"(lat|latitude)( \w+)*"


def refuse_degrees(table: Table, axes: list[int]) -> None:
    if in_degrees := set(axes) & set(table.named(f"{LONGITUDE}|{LATITUDE}")):
        raise InputError(
            f"{table.path}: {table.label(min(in_degrees))} is in degrees; project the "
            "coordinates to metres, and head them x and y"
        )
