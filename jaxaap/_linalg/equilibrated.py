"""Linear systems in any units: factored if they are small, and else by GMRES first."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._jax.batching import one_by_one
from jaxaap._jax.costs import without_invariants
from jaxaap._jax.meshes import may_be_sharded
from jaxaap._linalg import vectors
from jaxaap._linalg.gmres import gcr
from jaxaap._linalg.lu import solve_dense
from jaxaap._linalg.probing import Probed, matrix_of
from jaxaap._linalg.reductions import largest_entry, root_mean_square
from jaxaap._linalg.rounding import MAP_ROUNDING
from jaxaap._linalg.vectors import Operator, Vector

# The most unknowns for which the matrix is formed at once, and at all.
FEW, _FITTING = 128, 2048
# Clearing a deep window would take longer than an easy solve of a long vector.
_DEPTH, _SHALLOW, _LONG = 20, 10, 2**16
# Unknowns within this factor of the largest get its size in GMRES.
_ALIKE = 64
# GMRES is tried first for this fraction of the matrix's actions, or at least so many.
_TRIAL, _LEAST_TRIAL = 1 / 8, 60


class Answer(NamedTuple):
    u: Vector
    responses: Vector
    """How far each row moves when every unknown moves by its size."""
    is_solved: Array
    """Whether u is the solution, or that of least squares."""
    is_regular: Array
    """Whether the matrix is known not to be singular."""
    is_factored: Array
    num_actions: Array
    null_residual: Vector
    inconsistency: Array
    """Both as in `Factored`, and zero after GMRES."""


def fits(x: Vector) -> bool:
    """Whether a matrix on these vectors may be formed."""
    return vectors.count(x) <= _FITTING and not may_be_sharded(x)


def is_few(x: Vector) -> bool:
    return vectors.count(x) <= FEW and fits(x)


@dataclass(frozen=True)
class LinearSystem:
    """matrix(u) = rhs. See `solve_dense` on the fields."""

    matrix: Operator
    rhs: Vector
    sizes: Vector
    ridge: ArrayLike = 0.0
    totals: Vector | None = None
    point: Vector | None = None

    def factored(self) -> Answer:
        rhs, sizes = map(vectors.flatten, (self.rhs, self.sizes))
        matrix = matrix_of(self.matrix, self.rhs, may_batch=True)
        totals = vectors.flatten(self.totals) if self.totals else None
        point = vectors.flatten(self.point) if self.point else None
        found = solve_dense(matrix, rhs, sizes, self.ridge, totals, point)
        unflatten = lambda flat: vectors.unflatten(flat, self.rhs)
        return Answer(
            unflatten(found.u),
            unflatten(found.responses),
            is_solved=jnp.array(True),
            is_regular=found.is_regular,
            is_factored=jnp.array(True),
            num_actions=jnp.int32(len(rhs)),
            null_residual=unflatten(found.null_residual),
            inconsistency=found.inconsistency,
        )

    def iterated(
        self,
        probed: Probed,
        rtol: ArrayLike,
        budget: Array,
        precondition: Operator | None = None,
    ) -> Answer:
        """Run GMRES. The `budget` of actions includes those of `probed`."""
        # Like unknowns share a size, which keeps a symmetric matrix symmetric.
        largest, unknowns = largest_entry(self.sizes), vectors.count(self.rhs)
        sizes = [jnp.minimum(_ALIKE * u, largest) for u in self.sizes]
        # With one weight for all rows, every step lies in the range of the matrix.
        relaxation = probed.relaxation(self.rhs, is_uniform=self.totals is not None)
        rows = vectors.over(relaxation, sizes)
        rhs = vectors.times(rows, self.rhs)
        if self.totals is not None:  # To fit rounding, it would leave that range.
            noise = MAP_ROUNDING * jnp.finfo(rhs[0].dtype).eps
            rtol = jnp.maximum(rtol, vectors.ratio(noise, root_mean_square(rhs)))

        if precondition is not None:  # It may read its matrix anew at every call.
            precondition = without_invariants(precondition, self.rhs)[0]

        def scaled_inverse(r: Vector) -> Vector:
            if precondition is None:
                return r
            return vectors.over(precondition(vectors.over(r, rows)), sizes)

        depth = int(unknowns) if unknowns <= FEW else _DEPTH
        found = gcr(
            lambda p: vectors.times(rows, self.matrix(vectors.times(sizes, p))),
            rhs,
            scaled_inverse,
            min(depth, _SHALLOW) if precondition or unknowns > _LONG else depth,
            rtol,
            budget - probed.num_actions,
        )
        return Answer(
            vectors.times(sizes, found.u),
            probed.responses,
            is_solved=found.is_solved,
            is_regular=found.is_solved & (precondition is not None),
            is_factored=jnp.array(False),
            num_actions=found.num_actions + probed.num_actions,
            null_residual=list(map(jnp.zeros_like, rhs)),
            inconsistency=jnp.zeros_like(largest),
        )

    def iterated_or_factored(
        self, probed: Probed, rtol: ArrayLike, budget: Array, at_once: ArrayLike = False
    ) -> Answer:
        """Factor where a short run of GMRES fails, if the budget covers the matrix.

        To factor `at_once` takes no probes, but a budget for the matrix.
        """
        if not fits(self.rhs):
            return self.iterated(probed, rtol, budget)
        unknowns = int(vectors.count(self.rhs))
        most = min(max(int(_TRIAL * unknowns), _LEAST_TRIAL), unknowns)
        trial = jnp.where(at_once, 0, most) + probed.num_actions
        may_factor = budget >= trial + unknowns
        first = self.iterated(probed, rtol, jnp.where(may_factor, trial, budget))

        def factored() -> Answer:
            answer = self.factored()
            return answer._replace(num_actions=answer.num_actions + first.num_actions)

        return one_by_one((may_factor & ~first.is_solved) | at_once, factored, first)
