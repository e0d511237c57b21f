"""The two ways towards a root: a run of the method, and a step of Newton-GMRES."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._drivers.roots.acceptance import Acceptance
from jaxaap._drivers.roots.gmres import gmres
from jaxaap._drivers.roots.system import (
    Evaluation,
    Slopes,
    System,
    count_unknowns,
    largest_entry,
    over,
    times,
)
from jaxaap._drivers.run import run_to_tolerance
from jaxaap._drivers.stopping import Criteria
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.default import without_preference
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

# Up to this many unknowns, GMRES may span the whole space. Beyond, it restarts.
FEW_UNKNOWNS, _RESTART = 128, 30
_FORCING = 1e-6
_TRIALS = 8
# After a failed trial, no unknown moves by more than this many times its size.
_FARTHEST = 10.0
# Where Newton's steps are exact, `Auto` gives way to them after a short run.
_SHORT_RUN = 100
# A run ends after so many evaluations in vain.
_SHORT_PATIENCE, _PATIENCE = 20, 100


class Move(NamedTuple):
    point: Evaluation
    left: Array
    """The share of the weighted residual that is left. One if nothing moved."""
    cost: Array
    num_steps: Array
    is_promising: Array
    """Whether another run of the method is worth making."""


class _Trial(NamedTuple):
    move: Move
    length: Array
    goes_on: Array


@dataclass(frozen=True)
class Moves:
    """The moves from one point. With no budget, they stay there."""

    system: System
    acceptance: Acceptance
    at: Evaluation
    sizes: Vector
    relaxation: Vector
    """The W of a plain step, x + W f."""

    def stay(self) -> Move:
        one, zero = jnp.ones((), self.at.x[0].dtype), jnp.int32(0)
        return varying_like(Move(self.at, one, zero, zero, zero > 0), self.at.x)

    def downhill(self) -> "Moves":
        """Turn the plain step to where the objective falls, if there is one."""
        if self.system.stepper.objective is None:
            return self
        step = times(self.relaxation, self.at.f)
        share = self.system.eps ** (1 / 3) / largest_entry(over(step, self.sizes))
        ahead, behind = (vectors.add(self.at.x, step, s) for s in (share, -share))
        sign = jnp.where(self.system.is_worse(ahead, behind, slack=0), -1, 1)
        return replace(self, relaxation=vectors.scale(self.relaxation, sign))

    def run(self, budget: Array, is_first: Array) -> Move:
        """Run the method on x + W f."""
        system, at, acceptance = self.system, self.at, self.acceptance
        inward, outward = system.packed
        method = without_preference(system.stepper.method)
        is_few = count_unknowns(at.x) <= FEW_UNKNOWNS
        patience = _PATIENCE + 2 * method._evals_per_step(at.x)
        if isinstance(method, Auto):
            longest = _SHORT_RUN if is_few else jnp.maximum(budget // 2, _SHORT_RUN)
            budget = jnp.minimum(budget, longest)
            patience = _SHORT_PATIENCE if is_few else patience

        def weighted(f: Vector, aux: Any) -> tuple[Vector, Any]:
            return outward(times(self.relaxation, f)), (f, aux)

        def stop(x: Vector, _: Vector, extra: Any) -> Array:
            return acceptance.passes_outright(Evaluation(inward(x), *extra))

        first = weighted(at.f, at.aux)
        norm = vectors.norm(first[0])
        # The last run thought that it had arrived, so this one must go well beyond.
        cap = jnp.where(is_first, jnp.inf, norm / 16)
        criteria = Criteria(None, None, budget + 1, cap, patience=patience)
        if not acceptance.is_default:
            criteria = criteria._replace(rtol=acceptance.rtol / 4)
        solution = run_to_tolerance(
            lambda x: weighted(*system.f(inward(x))),
            outward(at.x),
            replace(system.stepper, method=method),
            criteria,
            stop=None if acceptance.is_default else stop,
            at_root_start=first,
        )
        left = jnp.where(norm > 0, solution.residual_norm / norm, 1)
        is_fit = not (is_few and isinstance(method, Auto))
        is_promising = solution.success & is_first
        is_promising |= (left <= 0.5) & (solution.success | is_fit)
        point = Evaluation(inward(solution.value), *solution.aux)
        cost = solution.num_evals - 1
        return Move(point, left, cost, solution.num_steps, is_promising)

    def newton_step(
        self, slopes: Slopes, length: Array, may_rise: Array, budget: Array
    ) -> Move:
        """Try `length` times Newton's step, and then less, until the residual falls.

        If it `may_rise`, it need only be finite.
        """
        system, at, sizes = self.system, self.at, self.sizes
        weights, unknowns = over(self.relaxation, sizes), count_unknowns(at.x)
        residual = times(weights, at.f)
        norm = vectors.norm(residual)
        p, num_actions = gmres(
            lambda v: times(weights, slopes(times(sizes, v))),
            vectors.scale(residual, -1.0),
            int(unknowns) if unknowns <= FEW_UNKNOWNS else _RESTART,
            _FORCING,
            (budget - 1) // system.action_cost,
        )
        # Where the Jacobian shows no way, as when it is zero, the plain step is taken.
        p = vectors.select(vectors.norm(p) > 0, p, residual)
        spent = num_actions * system.action_cost
        limit = jnp.minimum(budget, spent + _TRIALS)

        def attempt(trial: _Trial) -> _Trial:
            point = system.evaluate(vectors.add(at.x, times(sizes, p), trial.length))
            left = vectors.norm(times(weights, point.f)) / norm
            helps = left < jnp.where(may_rise, jnp.inf, 1 - 1e-4 * trial.length)
            helps &= jnp.isfinite(vectors.norm(point.x))
            helps &= ~system.is_worse(point.x, at.x)
            move = trial.move._replace(cost=trial.move.cost + trial.goes_on)
            taken = move._replace(point=point, left=left, num_steps=jnp.int32(1))
            following = _Trial(
                vectors.select(trial.goes_on & helps, taken, move),
                jnp.minimum(_shorter(trial.length, left), _FARTHEST / largest_entry(p)),
                trial.goes_on & ~helps & (move.cost < limit),
            )
            return varying_like(following, at.x)

        first = _Trial(self.stay()._replace(cost=spent), length, spent < limit)
        goes_on = lambda trial: batch_max(trial.goes_on)
        return lax.while_loop(goes_on, attempt, varying_like(first, at.x)).move


def _shorter(length: Array, left: Array) -> Array:
    """Return where a parabola through the squared residuals is least, within bounds."""
    share = length / (jnp.square(left) - 1 + 2 * length)
    return length * jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
