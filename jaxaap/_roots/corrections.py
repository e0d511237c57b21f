"""Newton's correction: the linear solve of one step, within a budget."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import where_due
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.equilibrated import Answer, LinearSystem
from jaxaap._linalg.probing import Probed, num_probes, row_scaling
from jaxaap._linalg.reductions import root_mean_square
from jaxaap._linalg.vectors import Vector, all_true
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.attempts import euler_shift
from jaxaap._roots.system import Evaluation

# The largest forcing term: the relative residual that GMRES may leave.
_FORCING = 0.01
# A secant spans this fraction of each unknown's size.
_SECANT = 0.01


class StepOptions(NamedTuple):
    """The settings of one correction, which depend on the attempt."""

    budget: Array
    reduction: Array
    """The residual after the last step, over that before it."""
    stretch: Vector
    ridge: Array
    must_factor: Array
    is_refining: Array
    direction: Array
    """The sign of a flow, or zero."""
    takes_secants: Array


@dataclass(frozen=True)
class Corrector:
    acceptance: Acceptance
    prefers_gmres: bool
    """After a fixed-point method, a Jacobian may cost more than the rest together."""

    @property
    def always_factors(self) -> bool:
        x = self.acceptance.start.x
        is_costly = self.prefers_gmres and vectors.count(x) > num_probes(x)
        has_own = self.acceptance.task.linear_solve is not None
        return equilibrated.is_few(x) and not (is_costly or has_own)

    @property
    def least_cost(self) -> int:
        x = self.acceptance.start.x
        count = int(vectors.count(x)) if self.always_factors else num_probes(x)
        return self.acceptance.system.cost_of(count)

    def __call__(
        self, point: Evaluation, sizes: Vector, options: StepOptions
    ) -> Answer:
        acceptance = self.acceptance
        system, task = acceptance.system, acceptance.task
        # Differences need steps that are above rounding.
        steps = acceptance.sizes(point.x, acceptance.least_size(point.x))
        way_back = vectors.subtract(acceptance.start.x, point.x)
        slopes = system.slopes(point, steps)
        secants = system.differences(point, steps, max(_SECANT, system.eps**0.5))

        def either(v: Vector) -> Vector:
            """Secants also stand in for an infinite slope, as of sqrt(x) at zero."""
            exact = slopes(v)
            keeps = [jnp.isfinite(u) & ~options.takes_secants for u in exact]
            mixed = lambda: list(map(jnp.where, keeps, exact, secants(v)))
            return where_due(~all_true(keeps), mixed, exact)

        jacobian = either if system.is_differentiable else slopes
        shift = euler_shift(point, options.direction)
        linear = LinearSystem(
            lambda v: vectors.add(jacobian(v), vectors.times(shift, v)),
            vectors.scale(vectors.times(options.stretch, point.f), -1.0),
            sizes,
            options.ridge,
            way_back if task.is_conserved else None,
            point.x,
        )
        if self.always_factors:
            return linear.factored()

        budget = (options.budget - 1 - system.cost_of(0)) // system.action_cost
        may_factor = equilibrated.fits(point.x) and task.linear_solve is None
        at_once = options.must_factor & may_factor
        at_once &= budget >= (vectors.count(point.x) if may_factor else 0)
        probed = Probed.of(linear.matrix, sizes, ~at_once if may_factor else None)
        weights = map(row_scaling, probed.responses, point.f, sizes)
        backward = root_mean_square(vectors.times(list(weights), point.f))
        # After Eisenstat and Walker: tighter as the residual falls, up to `rtol`.
        sufficient = jnp.maximum(
            options.reduction**2, vectors.ratio(acceptance.rtol / 10, backward)
        )
        forcing = jnp.clip(sufficient, system.eps**0.5 / 4, _FORCING)
        # The small unknowns are refined only as long as that is quick.
        is_fine = options.is_refining & (backward <= acceptance.rtol)
        brief = jnp.where(is_fine, 0, jnp.minimum(budget, 30))
        budget = jnp.where(options.is_refining & ~options.must_factor, brief, budget)
        if task.linear_solve is None:
            return linear.iterated_or_factored(probed, forcing, budget, at_once)
        inward, outward = system.packed
        x, inverse = outward(point.x), task.linear_solve
        precondition = lambda b: inward(inverse(x, outward(b)))
        return linear.iterated(probed, forcing, budget, precondition)
