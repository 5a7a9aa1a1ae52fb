"""The boundaries that every mesh may have. Their tags are fixed, so forms compile once."""

STANDARD_TAGS = {"bed": 1, "surface": 2, "left": 3, "right": 4, "front": 5, "back": 6, "sides": 7}

# The boundaries at the low and the high end of each horizontal axis.
ENDS = {"x": ("left", "right"), "y": ("front", "back")}

# The walls of the holes in a footprint, unless its mesh file names them.
NUNATAKS = "nunataks"


def numbered(names: set[str]) -> dict[str, int]:
    """Tags for these boundaries: the standard ones, then the others in alphabetical order."""
    tags = {name: tag for name, tag in STANDARD_TAGS.items() if name in names}
    return tags | {
        name: tag for tag, name in enumerate(sorted(names - set(tags)), len(STANDARD_TAGS) + 1)
    }
