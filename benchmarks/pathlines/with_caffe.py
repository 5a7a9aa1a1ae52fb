"""Advance the parcels with caffe-fem: `with_caffe.py FOLDER smooth|sharp exact|REFINEMENT`."""

import sys

import numpy as np

from caffe_fem import FabricModel, advance_parcels

folder, kind, method = sys.argv[1:]
paths = np.load(f"{folder}/paths.npz")
settings = {"model": "exact"} if method == "exact" else {"refinement": int(method)}
if kind == "smooth":
    settings["diffusivity"] = lambda at: 0.1 * at["d"]
    settings["migration_rate"] = lambda at: 4 * at["d"] * np.exp(0.05 * (at["T"] + 10))
fabric = FabricModel(iota=1.0, **settings)
history = advance_parcels(
    paths["times"], paths["gradient"], paths["temperature"], fabric=fabric, every=10
)
reference = np.load(f"{folder}/{kind}.npy")
print("error", abs(history.a2[:, 1:] - reference).max())
