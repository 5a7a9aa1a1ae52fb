"""Figures, drawn with matplotlib and no display."""

import os
import sys

# With a read-only home, as in containers, matplotlib would warn and list the fonts on every run.
if (
    "matplotlib" not in sys.modules
    and not os.environ.get("MPLCONFIGDIR")
    and not os.access(os.path.expanduser("~"), os.W_OK)
):
    from caffe_fem.cache import cache_directory

    os.environ["MPLCONFIGDIR"] = str(cache_directory() / "matplotlib")
