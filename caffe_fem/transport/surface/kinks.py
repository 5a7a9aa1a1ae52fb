"""Damping the kinks of a moving surface.

The pressure is of degree 1, so the flow neither conserves mass in the surface's degree-2 ripples
nor flattens them. A penalty on the jumps of slope between facets (Burman and Hansbo's continuous
interior penalty) does. It moves no ice on the whole, and leaves a smooth surface alone.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.parallel import Comm
from caffe_fem.parameters.fields import Array
from caffe_fem.stokes.linear.sparse import SparseMatrix
from caffe_fem.transport.surface.plan import Plan

# The shortest ripple then fades some thirty times faster than the ice crosses a facet.
STRENGTH = 0.04
# Slow ice needs more: ripples also grow thirty times slower than the flow would raise them.
INERTIA = 0.04


class Kinks:
    """The jumps of slope along every joint. Every method is collective."""

    def __init__(self, plan: Plan, comm: Comm) -> None:
        self._plan = plan
        per_joint = len(plan.joints[0].nodes)
        self._rows, columns, slopes = [], [], []
        for joint in plan.joints:
            # A joint goes by its middle node, and both facets put its ends in the same order.
            numbers = plan.numbers[np.ix_(joint.facets, joint.nodes)]
            order = numbers.argsort(axis=1).argsort(axis=1)
            rows = (per_joint * numbers[:, per_joint // 2, None] + order).astype(PETSc.IntType)
            self._rows.append(rows)
            columns.append(plan.numbers[joint.facets])
            slopes.append(joint.slopes @ plan.facet.bernstein)
        sizes = per_joint * plan.size, plan.size
        jumps = SparseMatrix(comm, sizes, np.vstack(self._rows), np.vstack(columns))
        jumps.fill(np.vstack(slopes))
        self._jumps = jumps.mat  # from Bernstein coefficients

    def penalise(
        self, matrix: Any, load: Any, surface: Array, velocity: Array, step: float
    ) -> None:
        """Add the penalty to equations for the rate of fall; arrays are by facet and node."""
        now, later, present = (self._jumps.createVecLeft() for _ in range(3))
        speed = np.linalg.norm(velocity, axis=-1)
        for joint, rows in zip(self._plan.joints, self._rows, strict=True):
            halves = np.linalg.norm(joint.normals, axis=-1) * joint.spans**2 / 2
            weights = STRENGTH * halves * (speed[joint.facets] @ joint.shapes.T).clip(min=0)
            heights = surface[joint.facets] - surface[joint.facets, :1]
            for vector, values in (
                (now, weights),
                (later, step * weights + INERTIA * halves * joint.spans),
                (present, np.einsum("fqn,fn->fq", joint.slopes, heights)),
            ):
                vector.setValues(rows.ravel(), values.ravel(), addv=True)
        for vector in (now, later, present):
            vector.assemble()
        present.pointwiseMult(present, now)
        self._jumps.multTransposeAdd(present, load, load)
        weighted = self._jumps.copy()
        weighted.diagonalScale(later)
        penalty = self._jumps.transposeMatMult(weighted)
        matrix.axpy(1.0, penalty, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for item in (now, later, present, weighted, penalty):
            item.destroy()
