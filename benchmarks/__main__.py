"""Time caffe-fem beside its peers, and print the results as Markdown. Run it on an idle machine.

Elmer/Ice is found through ELMER_HOME or PATH, its MPI launcher through ELMER_MPIEXEC, and specfab
through SPECFAB_PYTHON. CAFFE_FEM_BASELINE may name a checkout of another version to compare with.
"""

import argparse
import importlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Failed, Row, Skipped, markdown_table

BENCHMARKS = {
    "ismip-hom": "peers.ismip_hom",
    "divide": "peers.divide",
    "quarter-dome": "peers.quarter_dome",
    "parcels": "parcels.parcels",
    "columns": "parcels.columns",
    "baseline": "baseline.baseline",
    "dome": "scaling.dome",
    "ranks": "scaling.ranks",
    "cells": "scaling.cells",
    "memory": "scaling.memory",
    "picard": "scaling.picard",
    "start-up": "scaling.start_up",
}
COUNTS = "counts"
HEADER = ("work", "ours", "against", "result", "target", "met")
METHOD = (
    "Times are of whole processes with warm caches and one thread each; short runs are repeated "
    "and the fastest is kept. Flow runs use `--no-figures`, as the peers draw none."
)


def hardware() -> str:
    processor = platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB; {platform.system()}, "
        f"Python {platform.python_version()}, caffe-fem {version('caffe-fem')}."
    )


def main(arguments: Sequence[str] | None = None) -> int:
    known = [*BENCHMARKS, COUNTS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args(arguments).names or known
    if unknown := set(names) - set(known):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    rows: list[Row] = []
    paragraphs: list[str] = []
    status = 0
    for name in names:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            if name == COUNTS:
                paragraphs.append(importlib.import_module("benchmarks.counts").counts_table())
                continue
            module, function = BENCHMARKS[name].split(".")
            benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), function)
            with tempfile.TemporaryDirectory() as folder:
                for row in benchmark(Path(folder)):
                    rows.append(row)
                    print("  " + " | ".join(row.cells()), file=sys.stderr, flush=True)
        except Skipped as reason:
            paragraphs.append(f"Skipped in `{name}`: {reason}.")
        except Failed as failure:
            print(failure, file=sys.stderr)
            paragraphs.append(f"**`{name}` failed.**")
            status = 1

    table = [markdown_table(HEADER, (row.cells() for row in rows)), METHOD] if rows else []
    notes = dict.fromkeys(row.note for row in rows if row.note)
    print(hardware(), *table, *notes, *paragraphs, sep="\n\n")
    return status


if __name__ == "__main__":
    sys.exit(main())
