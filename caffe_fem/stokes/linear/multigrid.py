"""One multigrid cycle on the velocity, whose coarse level is the velocity of degree 1.

On an extruded mesh the smoother solves each vertical line of nodes exactly, which keeps it
effective on thin cells; where cells are narrow too, it solves planes. On other meshes it is
symmetric Gauss-Seidel.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from caffe_fem.geometry.domain import Domain
from caffe_fem.stokes.boundaries.rigid import centred_nodes, rigid_motions
from caffe_fem.stokes.linear.matrices import Matrices
from caffe_fem.stokes.linear.options import Options, Table, cholesky, prefixed
from caffe_fem.stokes.linear.sparse import (
    SparseMatrix,
    components,
    gathered,
    new_solver,
    require_room_for_factor,
)
from caffe_fem.stokes.nodes import Nodes

# The smoother's step times the largest eigenvalue that it meets. It is stable up to 2.
_DAMPED_EIGENVALUE = 1.45
_STRETCHED = 2.2  # the ratio of a cell's sides from which the smoother must follow the short one
_MOST_FACTORED = {2: 200_000, 3: 8_000}  # vertices; beyond, the factor costs more than the rest
# Aggregation alone weakens on thin, fast-sliding cells. The incomplete factor follows the vertical
# lines, and a few Krylov steps on so small a level cost little.
_ALGEBRAIC: Table = {
    "ksp_type": "fgmres",
    "ksp_rtol": 0.15,
    "ksp_max_it": 30,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 600,
    "mg_fine_ksp_max_it": 1,
    "mg_fine_pc_type": "bjacobi",
    "mg_fine_sub_pc_type": "icc",
}
# Plain aggregates are set up ten times as fast as smoothed ones, but weaken with every level.
_MOST_FOR_PLAIN_AGGREGATES = 100_000  # vertices


def strong_axes(domain: Domain) -> list[int]:
    """The axes along which an extruded mesh's cells are thin, and nodes strongly coupled."""
    if domain.layers is None:
        return []
    edges = domain.cell.jacobians(domain.nodes[: domain.owned_cells], domain.cell.centre)[:, 0]
    totals = domain.comm.allreduce(np.log(np.linalg.norm(edges, axis=1)).sum(axis=0))
    lengths = np.exp(totals / domain.comm.allreduce(domain.owned_cells))
    *horizontal, vertical = range(domain.dimension)
    thin = [axis for axis in horizontal if lengths[axis] * _STRETCHED < lengths.max()]
    return thin if thin == horizontal else [*thin, vertical]


class VelocityCycle:
    """`solver` applies it. Every method is collective."""

    def __init__(self, matrices: Matrices, options: Options) -> None:
        self._matrices, self._options = matrices, options
        domain, nodes, vertices = matrices.domain, matrices.nodes, matrices.vertices
        self.solver = new_solver(domain.comm, options.prefix + "velocity_")
        self._is_configured = False

        # Each rank that has a node gives a share of its row, from the first cell that has it.
        self._known, first = np.unique(nodes.of_cells, return_index=True)
        self._cell, place = np.divmod(first, nodes.of_cells.shape[1])
        sharers = nodes.total(self._known, np.ones(len(first)))[self._known]
        self._shares = matrices.tangent.linear[place] / sharers[:, None]
        parents = np.where(self._shares > 0, vertices.numbers[vertices.of_cells[self._cell]], -1)
        rows, sizes = nodes.numbers[self._known, None], (nodes.size, vertices.size)
        self._prolongation = SparseMatrix(
            domain.comm, sizes, rows, parents, domain.dimension, "baij"
        )

    @staticmethod
    def preset(domain: Domain, vertices: Nodes, chosen: Table) -> Table:
        smoother: Table = {"ksp_max_it": 2, "pc_type": "sor"}
        if strong := strong_axes(domain):
            # Vertical lines are numbered from the bed up, so their factor has no new entries. The
            # incomplete one is then exact, and far quicker to set up, but takes other options.
            is_chosen = any(name.startswith("velocity_mg_levels_sub_") for name in chosen)
            factor = {"sub_pc_type": "cholesky", "sub_pc_factor_mat_solver_type": "mumps"}
            if strong == [domain.dimension - 1]:
                factor = {"sub_pc_type": "cholesky" if is_chosen else "icc"}
                factor["sub_pc_factor_mat_ordering_type"] = "natural"
            smoother = {"ksp_max_it": 1, "pc_type": "bjacobi", **factor}
        count = domain.comm.allreduce(vertices.size)
        algebraic = {**_ALGEBRAIC, "pc_gamg_agg_nsmooths": int(count > _MOST_FOR_PLAIN_AGGREGATES)}
        is_small = count <= _MOST_FACTORED[domain.dimension]
        if "velocity_mg_coarse_pc_type" in chosen:
            is_small = chosen["velocity_mg_coarse_pc_type"] != "gamg"
        coarse = cholesky(domain.dimension == 2) if is_small else algebraic
        return {
            "velocity_ksp_type": "preonly",
            "velocity_pc_type": "mg",
            **prefixed("velocity_mg_levels_", {"ksp_type": "richardson", **smoother}),
            **prefixed("velocity_mg_coarse_", coarse),
        }

    def move(self) -> None:
        matrices = self._matrices
        parents = matrices.nodes.of_cells[self._cell, : matrices.tangent.linear.shape[1]]
        shares = self._shares[:, None, :, None]
        blocks = shares * np.eye(matrices.domain.dimension)[:, None, :]
        bounded = np.flatnonzero(matrices.is_constrained[parents].any(axis=1))
        projectors = matrices.tangent.projectors
        both = projectors[self._known[bounded], None] @ projectors[parents[bounded]]
        blocks[bounded] = shares[bounded] * both.swapaxes(1, 2)
        self._prolongation.fill(blocks)

    def set_up(self, afresh: bool) -> None:
        if not self._is_configured:
            self._configure()
        self._matrices.tangent.mat.assemble()  # which tells the cycle of a change
        self.solver.setUp()
        if afresh and (cycle := self.solver.getPC()).getType() == "mg":
            require_room_for_factor(cycle.getMGCoarseSolve().getPC())
            if self._matrices.lines:
                self._damp(cycle.getMGSmoother(1))

    def _configure(self) -> None:
        matrices = self._matrices
        assert matrices.coarse
        coarse = matrices.coarse.mat
        coarse.setOption(PETSc.Mat.Option.SPD, True)
        coarse.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        fine = (matrices.viscous or matrices.tangent).mat
        self.solver.setOperators(fine)
        cycle = self.solver.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, self._prolongation.mat)
        cycle.getMGCoarseSolve().setOperators(coarse)
        cycle.getMGSmoother(1).setOperators(fine, matrices.smoothed)
        if self._options.table["velocity_mg_coarse_pc_type"] == "gamg":
            coarse.setNearNullSpace(self._rigid_motions(coarse))
        self.solver.setFromOptions()
        self._is_configured = True

    def _rigid_motions(self, coarse: Any) -> Any:
        domain, vertices = self._matrices.domain, self._matrices.vertices
        corners = centred_nodes(domain)[:, : vertices.of_cells.shape[1]]
        motions = rigid_motions(vertices.mean(vertices.of_cells, corners)[: vertices.owned])
        rows = motions.reshape(-1, motions.shape[-1])
        rows = rows @ np.linalg.inv(np.linalg.cholesky(domain.comm.allreduce(rows.T @ rows))).T
        numbers = components(vertices.numbers[: vertices.owned], domain.dimension)
        like = coarse.createVecRight()
        vectors = [gathered(like, numbers, motion) for motion in rows.T]
        return PETSc.NullSpace().create(vectors=vectors, comm=domain.comm)

    def _damp(self, smoother: Any) -> None:
        """Fit the smoother's step to the matrix. PETSc's Chebyshev would do so at every solve."""
        name = "velocity_mg_levels_ksp_richardson_scale"
        if smoother.getType() != "richardson" or name in self._options.chosen:
            return
        noise, solution = self._matrices.tangent.mat.createVecs()
        probe = PETSc.KSP().create(noise.comm)
        probe.setType("cg")
        probe.setPC(smoother.getPC())
        probe.setComputeSingularValues(True)
        probe.setTolerances(rtol=1e-12, max_it=6)
        self._matrices.smoothed.getDiagonal(noise)
        first, last = noise.getOwnershipRange()
        solution.array[:] = np.sin(np.arange(first, last, dtype=float) ** 2) / np.sqrt(
            noise.array_r
        )
        self._matrices.tangent.mat.mult(solution, noise)  # which has no fixed components
        probe.solve(noise, solution)  # it is meant to stop short; only its spectrum is used
        largest = probe.computeExtremeSingularValues()[0]
        if 1 <= largest < 100:
            self._options.set(name, _DAMPED_EIGENVALUE / largest)
            smoother.setFromOptions()
        for temporary in (probe, noise, solution):
            temporary.destroy()
