"""Running the one loop again from another start, which a few answers call for.

- After a start whose infinite entries g makes finite, or the reverse: from the image.
- After x has vanished beside its start: from near underflow, whence a true limit grows.
- After an answer that may not be isolated: from a step back, as `isolation` explains.
- After that has not led to the answer again: from the start, with plain steps only.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._aap.sweep import Map, Point, with_zero_weights
from jaxaap._jax.loops import while_any
from jaxaap._jax.scalars import where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import rules
from jaxaap._methods.stepper import Stepper
from jaxaap._solve import isolation
from jaxaap._solve.loop import End, run_sweeps
from jaxaap._solve.status import RUNNING, Status
from jaxaap._solve.stopping import First, Judge, Outcome

SOLVING, VANISHING, PROBING, REVIVED, CHECKING, PLAIN = map(np.int32, range(6))
# Near underflow, x must fall by this factor to show that zero attracts it.
_LAST_FALL = 16
# The check has failed after this many evaluations, or twice those of the answer.
_LEAST_CHECK = 40


class Stage(NamedTuple):
    outcome: Outcome
    """The answer so far. While its status is `RUNNING`, another run is due."""
    x: Vector
    """Where that starts."""
    first: First
    kind: Array


class _Check(NamedTuple):
    origin: Vector
    """A point on the path of plain iteration."""
    residual: Vector
    """That of the answer."""
    tolerances: Vector


def begin(outcome: Outcome, image: Vector, first: First, max_evals: Array) -> Stage:
    """Return the stage after an opening, or after a run that may not have started."""
    x = outcome.x
    turned = with_zero_weights(x, image)
    marks = [
        [jnp.isinf(u) & jnp.isfinite(v) for u, v in zip(x, image, strict=True)],
        [jnp.isinf(t) & jnp.isfinite(u) for u, t in zip(x, turned, strict=True)],
        # Any other entry that is not finite is an overflow.
        [~jnp.isfinite(v) & (v != t) for v, t in zip(image, turned, strict=True)],
        list(map(jnp.isfinite, image)),
    ]
    counts = vectors.totals([[u.astype(x[0].dtype) for u in mark] for mark in marks])
    freed, zeroed, spoilt, finite = (count > 0 for count in counts)
    # With no finite entry left, it is a pole.
    is_unstarted = (
        (freed | zeroed) & ~spoilt & finite & ~jnp.isfinite(outcome.residual_norm)
    )
    is_unstarted &= (outcome.status == Status.NON_FINITE.value) & (
        outcome.num_evals < max_evals
    )
    outcome = outcome._replace(status=where(is_unstarted, RUNNING, outcome.status))
    return Stage(
        outcome, vectors.select(is_unstarted, image, x), first, jnp.int32(SOLVING)
    )


def _is_check(kind: Array) -> Array:
    return (kind == PROBING) | (kind == CHECKING)


@dataclass(frozen=True)
class Stages:
    g: Map
    stepper: Stepper
    judge: Judge
    progress: bool
    selects: bool
    """Whether g selects by order, and the answer is to be plain iteration's."""
    has_few: bool
    """Likewise, whether it has few unknowns."""
    reads: Any

    def run(self, stage: Stage) -> Stage:
        zero = list(map(jnp.zeros_like, stage.x))
        check = _Check(stage.x, zero, zero) if self.selects or self.has_few else None
        goes_on = lambda carry: carry[0].outcome.status == RUNNING

        def turn(_: Array, carry: Any) -> Any:
            return vectors.select(goes_on(carry), self._next(*carry), carry)

        return while_any(goes_on, turn, (stage, check), self.reads)[0]

    def _next(self, stage: Stage, check: _Check | None) -> tuple[Stage, _Check | None]:
        (answer, x, _, kind), judge = stage, self.judge
        if judge.tests_entries:
            largest = largest_entry([jnp.where(jnp.isinf(u), 0, u) for u in x])
            vanishing = judge.eps * jnp.minimum(largest, 1)
            vanishing = where(kind == VANISHING, largest / _LAST_FALL, vanishing)
            judge = replace(judge, vanishing=where(_is_check(kind), 0, vanishing))
        if check is None:
            end = self._sweeps(self.g, self.stepper, judge, stage)
        else:
            end, is_found = self._sweeps_or_check(judge, stage, check)
        found = end.monitor.best
        new = begin(found, end.x, end.monitor.first, judge.max_evals)._replace(
            kind=kind
        )
        has_passed = found.status == Status.CONVERGED.value
        has_budget = found.num_evals < judge.max_evals
        spent: dict[str, Any] = {"num_evals": found.num_evals, "history": found.history}

        def again(outcome: Outcome, x: Vector, kind: Any) -> Stage:
            status = where(has_budget, jnp.int32(RUNNING), Status.MAX_EVALS.value)
            outcome = outcome._replace(status=status, **spent)
            return Stage(outcome, x, new.first, jnp.int32(kind))

        if judge.tests_entries:
            info, largest = jnp.finfo(found.size.dtype), largest_entry(found.x)
            lowest = float(info.tiny / info.eps) * _LAST_FALL
            leaps = has_passed & (kind != VANISHING) & (largest < judge.vanishing)
            leaps &= has_budget & (found.residual_norm > 0) & (largest > lowest)
            near_zero = [lowest * vectors.ratio(u, largest) for u in found.x]
            new = vectors.select(leaps, again(found, near_zero, VANISHING), new)
        if check is None:
            return new, None

        eps, residual = judge.eps, vectors.change(end.x, found.x)
        # Before the third evaluation there is no mix.
        is_answer = (kind == SOLVING) & (found.num_evals > answer.num_evals + 2)
        is_answer &= new.outcome.status == Status.CONVERGED.value
        own = _Check(x, residual, check.tolerances)
        confirmed = answer._replace(status=jnp.int32(0), **spent)
        new = vectors.select(_is_check(kind), new._replace(outcome=confirmed), new)
        # Of these, the last whose condition holds is taken.
        cases = [
            ((kind == CHECKING) & ~is_found, again(answer, check.origin, PLAIN), check)
        ]
        if self.has_few:
            step, has_dead = isolation.step_of_survivors(found, x, eps)
            probe = again(found, vectors.add(found.x, step), PROBING)
            cases.append((is_answer & has_dead, probe, own))
            alive, grows = isolation.revived(
                answer.x, check.residual, check.origin, eps
            )
            cases.append(
                ((kind == PROBING) & grows, again(answer, alive, REVIVED), check)
            )
            step = vectors.change(x, answer.x)
            is_frozen = isolation.has_frozen(x, step, residual, eps)
            step, tolerances = isolation.trial_in_line(answer.x, check.origin, eps)
            back = again(answer, vectors.add(answer.x, step), CHECKING)
            cases.append(
                (
                    (kind == PROBING) & is_frozen,
                    back,
                    check._replace(tolerances=tolerances),
                )
            )
        if end.heading is not None:
            step, tolerances = isolation.trial_by_entry(found.x, x, eps)
            back = again(found, vectors.add(found.x, step), CHECKING)
            is_one_way = end.heading.rises | end.heading.falls
            cases.append(
                (is_answer & is_one_way, back, own._replace(tolerances=tolerances))
            )
        for holds, following, kept in cases:
            new, check = vectors.select(holds, (following, kept), (new, check))
        return new, check

    def _sweeps_or_check(
        self, judge: Judge, stage: Stage, check: _Check
    ) -> tuple[End, Array]:
        """Also return whether the run has come back to the answer."""
        is_checking, answer, eps = _is_check(stage.kind), stage.outcome, judge.eps
        is_found = lambda x: isolation.is_within(x, answer.x, check.tolerances, eps)
        # Less its residual, the answer is an exact fixed point, whatever the tolerance.
        shift = [jnp.where(is_checking, u, 0) for u in check.residual]

        def g(x: Vector) -> tuple[Vector, Any]:
            gx, aux = self.g(x)
            return vectors.subtract(gx, shift), aux

        def stop(point: Point, aux: Any) -> Array:
            own = self.judge.stop(point, aux) if self.judge.stop else jnp.array(False)
            return where(is_checking, is_found(point.x), own)

        most = answer.num_evals + jnp.maximum(2 * answer.num_evals, _LEAST_CHECK)
        most = where(stage.kind == PROBING, answer.num_evals + 1, most)
        most = where(is_checking, jnp.minimum(most, judge.max_evals), judge.max_evals)
        judge = replace(judge, stop=stop, max_evals=most)
        if not judge.tests_entries:
            atol = (
                judge.atol if judge.atol is None else where(is_checking, 0, judge.atol)
            )
            judge = replace(judge, rtol=where(is_checking, eps, judge.rtol), atol=atol)
        phase = where(
            stage.kind == PLAIN, rules.ONLY_PLAIN, jnp.int32(rules.PREFERS_STABLE)
        )
        end = self._sweeps(g, replace(self.stepper, first_phase=phase), judge, stage)  # type: ignore[type-var]
        return end, is_found(end.monitor.best.x)

    def _sweeps(self, g: Map, stepper: Stepper, judge: Judge, stage: Stage) -> End:
        monitor = judge.start(stage.x, stage.outcome, stage.first)
        options = {"progress": self.progress, "watches_heading": self.selects}
        return run_sweeps(g, stepper, judge, monitor, reads=self.reads, **options)
