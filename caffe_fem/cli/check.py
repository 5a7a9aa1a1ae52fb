"""The command `check`."""

import json
from argparse import Namespace

from caffe_fem.case.loading import Case
from caffe_fem.cli.console import Console
from caffe_fem.parallel import Comm
from caffe_fem.runs.checking import check


def execute(case: Case, options: Namespace, console: Console, comm: Comm | None) -> int:
    size = check(case, comm=comm if case.kind == "flow" else None)
    if options.json:
        console.say(json.dumps(size))
        return 0
    console.say(f"{case.path} is a valid {case.kind} case.")
    for name in ("cells", "unknowns", "directions"):
        if size.get(name):
            console.say(f"{name:<17}{size[name]:,}")
    memory = size["memory_bytes"]
    amount = f"{memory / 1e9:.1f} GB" if memory >= 1e9 else f"{memory / 1e6:.0f} MB"
    console.say(f"{'expected memory':<17}{amount}")
    return 0
