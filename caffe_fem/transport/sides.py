"""How much of the ice has entered through a side."""

import numpy as np

from caffe_fem.transport.carried import Carried, Motion, State


class FromSide(Carried):
    """A share from 0 to 1."""

    name = "from_side"

    def advance(self, motion: Motion) -> None:
        if motion.enters_sides or (motion.step and self.points.mean(self.values != 0)):
            self.values = motion.carry(self.name, source=0.0, at_sides=1.0, tolerance=1e-8)
        else:
            self.values = np.zeros_like(self.values)

    def outputs(self) -> State:
        return {self.name: self.points.bounded(self.values, 0.0, 1.0)}
