"""Running the one loop: once for most solves, and again from another start for some.

| Kind | Follows | Starts from |
|---|---|---|
| `SOLVING` | The opening, if any | x0, or its image if g changes infinite entries |
| `VANISHING` | x has vanished beside its start | Near underflow, whence a seed grows |
| `PROBING` | An unknown has died out | The answer, with the others nearer x0 |
| `REVIVED` | That unknown grows | A point at which it is restored |
| `CHECKING` | An answer that may not be isolated | A step back; see `isolation` |
| `PLAIN` | That has led elsewhere | The start, with plain steps only |
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._aap import Map, Point, with_zero_weights
from jaxaap._jax.batching import while_any
from jaxaap._jax.xla import where
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.vectors import Vector, any_true, without_infinities
from jaxaap._methods.auto.rules import ONLY_PLAIN, PREFERS_STABLE
from jaxaap._methods.base import Stepper
from jaxaap._solve import isolation
from jaxaap._solve.loop import End, run_sweeps
from jaxaap._solve.result import RUNNING, Status
from jaxaap._solve.stopping import First, Outcome, StoppingTest

SOLVING, VANISHING, PROBING, REVIVED, CHECKING, PLAIN = map(np.int32, range(6))
# Near underflow, x must fall by this factor to show that zero attracts it.
_LAST_REDUCTION = 16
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


def _retry_infinite_start(stage: Stage, max_evals: Array) -> Stage:
    """Go on from the image `stage.x`, if only infinite entries have failed the run."""
    outcome, image = stage.outcome, stage.x
    x, zeroed_x = outcome.x, with_zero_weights(outcome.x, image)
    marks = [
        [jnp.isinf(u) & jnp.isfinite(v) for u, v in zip(x, image, strict=True)],
        [jnp.isinf(t) & jnp.isfinite(u) for u, t in zip(x, zeroed_x, strict=True)],
        # Any other entry that is not finite is an overflow.
        [~jnp.isfinite(v) & (v != t) for v, t in zip(image, zeroed_x, strict=True)],
        # With no finite entry left, x is a pole.
        list(map(jnp.isfinite, image)),
    ]
    freed, zeroed, overflowed, finite = map(any_true, marks)
    goes_on = (freed | zeroed) & ~overflowed & finite & (outcome.num_evals < max_evals)
    goes_on &= outcome.status == Status.NON_FINITE.value
    goes_on &= ~jnp.isfinite(outcome.residual_norm)
    outcome = outcome._replace(status=where(goes_on, RUNNING, outcome.status))
    return stage._replace(outcome=outcome, x=vectors.select(goes_on, image, x))


def _is_check(kind: Array) -> Array:
    return (kind == PROBING) | (kind == CHECKING)


@dataclass(frozen=True)
class Stages:
    g: Map
    stepper: Stepper
    test: StoppingTest
    progress: bool
    selects: bool
    """Whether isolation is checked because g takes a maximum or makes a comparison."""
    has_few: bool
    """Whether it is checked because there are few unknowns."""
    has_opened: bool
    reads: Any
    """What the loop closes over, as `while_any` needs."""

    def run(self, stage: Stage) -> Stage:
        if self.has_opened:
            stage = _retry_infinite_start(stage, self.test.max_evals)
        zero = list(map(jnp.zeros_like, stage.x))
        check = _Check(stage.x, zero, zero) if self.selects or self.has_few else None
        goes_on = lambda carry: carry[0].outcome.status == RUNNING
        return while_any(goes_on, self._next, (stage, check), self.reads)[0]

    def run_once(self, stage: Stage) -> Stage:
        """A linear system needs no other stage."""
        outcome, monitor = stage.outcome, self.test.start(*stage[:3])
        best = vectors.select(outcome.status == RUNNING, monitor.best, outcome)
        loop = self.g, self.stepper, self.test, monitor._replace(best=best)
        end = run_sweeps(*loop, self.progress, self.reads)
        return stage._replace(outcome=end.monitor.best)

    def _next(self, _: Array, carry: tuple[Stage, Any]) -> tuple[Stage, Any]:
        """Run one stage, and set up the next."""
        (stage, check), g, stepper, test = carry, self.g, self.stepper, self.test
        if test.tests_entries:
            largest = largest_entry(without_infinities(stage.x))
            vanishing = test.eps * jnp.minimum(largest, 1)
            vanishing = where(
                stage.kind == VANISHING, largest / _LAST_REDUCTION, vanishing
            )
            test = replace(test, vanishing=where(_is_check(stage.kind), 0, vanishing))
        if check is not None:
            g, stepper, test = self._adapted_to_checks(test, stage, check)
        loop = g, stepper, test, test.start(*stage[:3])
        end = run_sweeps(*loop, self.progress, self.reads, self.selects)
        found = end.monitor.best
        new = Stage(found, end.x, end.monitor.first, stage.kind)
        new = _retry_infinite_start(new, self.test.max_evals)

        if test.tests_entries:
            info, largest = jnp.finfo(found.size.dtype), largest_entry(found.x)
            lowest = float(info.tiny / info.eps) * _LAST_REDUCTION
            vanishes = (lowest < largest) & (largest < test.vanishing)
            vanishes &= found.status == Status.CONVERGED.value
            vanishes &= (stage.kind != VANISHING) & (found.residual_norm > 0)
            vanishes &= found.num_evals < self.test.max_evals
            near_zero = [lowest * vectors.ratio(u, largest) for u in found.x]
            again = self._again(end, found, near_zero, VANISHING)
            new = vectors.select(vanishes, again, new)
        if check is not None:
            new, check = self._with_checks(stage, check, end, new)
        return vectors.select(stage.outcome.status == RUNNING, (new, check), carry)

    def _again(self, end: End, answer: Outcome, x: Vector, kind: Any) -> Stage:
        has_budget = end.monitor.best.num_evals < self.test.max_evals
        status = where(has_budget, jnp.int32(RUNNING), Status.MAX_EVALS.value)
        return Stage(
            _counted(answer, end, status), x, end.monitor.first, jnp.int32(kind)
        )

    def _with_checks(
        self, stage: Stage, check: _Check, end: End, new: Stage
    ) -> tuple[Stage, _Check]:
        """Replace the `new` stage by one of the check of isolation, if that is due."""
        (answer, x, _, kind), found, eps = stage, end.monitor.best, self.test.eps
        again, residual = partial(self._again, end), vectors.change(end.x, found.x)
        # Before the third evaluation there is no mix.
        is_answer = (kind == SOLVING) & (found.num_evals > answer.num_evals + 2)
        is_answer &= new.outcome.status == Status.CONVERGED.value
        own = _Check(x, residual, check.tolerances)
        confirmed = _counted(answer, end, jnp.int32(Status.CONVERGED.value))
        new = vectors.select(_is_check(kind), new._replace(outcome=confirmed), new)

        # Of these cases, the last whose condition holds is taken.
        is_back = isolation.is_within(found.x, answer.x, check.tolerances, eps)
        plain = again(answer, check.origin, PLAIN)
        cases = [((kind == CHECKING) & ~is_back, plain, check)]
        if self.has_few:
            step, has_dead = isolation.step_of_survivors(found, x, eps)
            probe = again(found, vectors.add(found.x, step), PROBING)
            alive, grows = isolation.revived(
                answer.x, check.residual, check.origin, eps
            )
            is_frozen = isolation.has_frozen(
                x, vectors.change(x, answer.x), residual, eps
            )
            step, limits = isolation.trial_in_line(answer.x, check.origin, eps)
            back = again(answer, vectors.add(answer.x, step), CHECKING)
            cases += [
                (is_answer & has_dead, probe, own),
                ((kind == PROBING) & grows, again(answer, alive, REVIVED), check),
                (
                    (kind == PROBING) & is_frozen,
                    back,
                    check._replace(tolerances=limits),
                ),
            ]
        if end.monotone is not None:
            step, limits = isolation.trial_by_entry(found.x, x, eps)
            back = again(found, vectors.add(found.x, step), CHECKING)
            is_monotone = is_answer & (end.monotone.rises | end.monotone.falls)
            cases.append((is_monotone, back, own._replace(tolerances=limits)))
        for holds, following, kept in cases:
            new, check = vectors.select(holds, (following, kept), (new, check))
        return new, check

    def _adapted_to_checks(
        self, test: StoppingTest, stage: Stage, check: _Check
    ) -> tuple[Map, Any, StoppingTest]:
        """Let the loop of a check end once it is back at the answer."""
        is_check, answer, eps = _is_check(stage.kind), stage.outcome, test.eps
        # Less its residual, the answer is an exact fixed point, whatever the tolerance.
        shift = [jnp.where(is_check, u, 0) for u in check.residual]

        def g(x: Vector) -> tuple[Vector, Any]:
            gx, aux = self.g(x)
            return vectors.subtract(gx, shift), aux

        def stop(point: Point, aux: Any) -> Array:
            own = self.test.stop(point, aux) if self.test.stop else jnp.array(False)
            is_back = isolation.is_within(point.x, answer.x, check.tolerances, eps)
            return where(is_check, is_back, own)

        most = answer.num_evals + jnp.maximum(2 * answer.num_evals, _LEAST_CHECK)
        most = where(stage.kind == PROBING, answer.num_evals + 1, most)
        most = where(is_check, jnp.minimum(most, test.max_evals), test.max_evals)
        test = replace(test, stop=stop, max_evals=most)
        if not test.tests_entries:
            atol = None if test.atol is None else where(is_check, 0, test.atol)
            test = replace(test, rtol=where(is_check, eps, test.rtol), atol=atol)
        phase = where(stage.kind == PLAIN, ONLY_PLAIN, jnp.int32(PREFERS_STABLE))
        return g, replace(self.stepper, first_phase=phase), test  # type: ignore[type-var]


def _counted(answer: Outcome, end: End, status: Array) -> Outcome:
    """Return an earlier answer, with the count and the history of the latest run."""
    last = end.monitor.best
    return answer._replace(
        status=status, num_evals=last.num_evals, history=last.history
    )
