"""The boundaries that every mesh may have. Their tags are fixed, so forms compile once."""

STANDARD_TAGS = {"bed": 1, "surface": 2, "left": 3, "right": 4, "front": 5, "back": 6, "sides": 7}

# The boundaries at the low and the high end of each horizontal axis.
ENDS = {"x": ("left", "right"), "y": ("front", "back")}
