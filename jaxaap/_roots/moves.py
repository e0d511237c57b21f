"""The two ways towards a root: a run of the method, and a step of Newton-GMRES."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.run import run_to_tolerance
from jaxaap._loop.stopping import Criteria
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.auto.planning import blind_plan
from jaxaap._methods.default import without_preference
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.gmres import gmres
from jaxaap._roots.system import (
    Evaluation,
    Slopes,
    System,
    count_unknowns,
    largest_entry,
    over,
    times,
)
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

_RESTART = 30
_FORCING = 1e-6
_TRIALS, _LONG = 8, 1024.0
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
    is_noisy: Array
    """Whether f follows its slopes over a long step, but over no short one."""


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
        return varying_like(
            Move(self.at, one, zero, zero, zero > 0, zero > 0), self.at.x
        )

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
        is_auto, is_few = isinstance(method, Auto), system.is_small
        patience = _PATIENCE + 2 * method._evals_per_step(at.x)
        if is_auto and is_few:
            budget, patience = jnp.minimum(budget, _SHORT_RUN), _SHORT_PATIENCE
        elif is_auto:
            budget = jnp.minimum(budget, jnp.maximum(3 * (budget // 4), _SHORT_RUN))
        if isinstance(method, Auto):
            method = method._following(blind_plan(at.x, method.goal))

        def g(x: Vector) -> tuple[Vector, Any]:
            f, aux = system.f(inward(x))
            step = outward(times(self.relaxation, f))
            return system.stepper.feasible(vectors.add(x, step)), (f, aux)

        def stop(x: Vector, _: Vector, extra: Any) -> Array:
            return acceptance.passes_outright(Evaluation(inward(x), *extra))

        step = times(self.relaxation, at.f)
        norm = vectors.norm(step)
        # The last run thought that it had arrived, so this one must go well beyond.
        cap = jnp.where(is_first, jnp.inf, norm / 16)
        criteria = Criteria(None, None, budget + 1, cap, patience=patience)
        if not acceptance.is_default:
            criteria = criteria._replace(rtol=acceptance.rtol / 4)
        solution = run_to_tolerance(
            g,
            outward(at.x),
            replace(system.stepper, method=method),
            criteria,
            stop=stop
            if (is_auto and not is_few) or not acceptance.is_default
            else None,
            exact_residual=lambda extra: outward(times(self.relaxation, extra[0])),
            first=(
                system.stepper.feasible(vectors.add(outward(at.x), outward(step))),
                (at.f, at.aux),
            ),
        )
        point = Evaluation(inward(solution.value), *solution.aux)
        left = vectors.norm(times(self.relaxation, point.f)) * vectors.reciprocal(norm)
        is_promising = solution.success & is_first
        is_promising |= (left <= 0.5) & (solution.success | (not (is_auto and is_few)))
        is_promising &= norm > 0
        return self.stay()._replace(
            point=point,
            left=left,
            cost=solution.num_evals - 1,
            num_steps=solution.num_steps,
            is_promising=is_promising,
        )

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
        cost = system.action_cost
        p, num_actions = gmres(
            lambda v: times(weights, slopes(times(sizes, v))),
            vectors.scale(residual, -1.0),
            int(unknowns) if system.is_small else _RESTART,
            _FORCING,
            (budget - 1) // cost if cost else jnp.int32(unknowns),
        )
        # Where the Jacobian shows no way, as when it is zero, the plain step is taken.
        p = vectors.select(vectors.norm(p) > 0, p, residual)
        spent = num_actions * cost
        # If no trial helps, a long step tells whether noise is to blame.
        last = spent + _TRIALS
        limit = jnp.minimum(budget, last + 1)

        def attempt(trial: _Trial) -> _Trial:
            is_long = trial.move.cost == last
            length = jnp.where(is_long, _LONG, trial.length)
            point = system.evaluate(vectors.add(at.x, times(sizes, p), length))
            new = times(weights, point.f)
            left = vectors.norm(new) / norm
            # If the residual has turned round, a shorter step promises much more.
            has_turned = vectors.dot(new, residual) < -0.9 * left * norm**2
            needed = jnp.where(has_turned, 0.9, 1 - 1e-4 * length)
            helps = left < jnp.where(may_rise, jnp.inf, needed)
            helps &= jnp.isfinite(vectors.norm(point.x)) & ~is_long
            helps &= ~system.is_worse(point.x, at.x)
            miss = vectors.norm(vectors.add(new, residual, length - 1))
            move = trial.move._replace(
                cost=trial.move.cost + 1, is_noisy=is_long & (2 * miss < length * norm)
            )
            taken = move._replace(point=point, left=left, num_steps=jnp.int32(1))
            following = _Trial(
                vectors.select(helps, taken, move),
                jnp.minimum(_shorter(length, left), _FARTHEST / largest_entry(p)),
                ~helps & (move.cost < limit),
            )
            return varying_like(vectors.select(trial.goes_on, following, trial), at.x)

        first = _Trial(self.stay()._replace(cost=spent), length, spent < limit)
        goes_on = lambda trial: batch_max(trial.goes_on)
        return lax.while_loop(goes_on, attempt, varying_like(first, at.x)).move


def _shorter(length: Array, left: Array) -> Array:
    """Return where a parabola through the squared residuals is least, within bounds."""
    share = length / (jnp.square(left) - 1 + 2 * length)
    share = jnp.where(jnp.isfinite(left), share, length / 2)
    return length * jnp.where(share > 0.1, jnp.minimum(share, 0.5), 0.1)
