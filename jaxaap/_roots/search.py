"""The search for a root, in rounds: gauge f at the point, test it, and move on.

The moves are runs of the method. When `Auto` gets no further, they are steps of
Newton-GMRES: guarded ones from where it ended, and then bold ones from the start, which
can cross the ridge around a local minimum of the residual.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._linalg import vectors
from jaxaap._loop.progress import show_figures
from jaxaap._loop.request import Task
from jaxaap._loop.status import Solution, Status
from jaxaap._loop.stopping import RUNNING, as_count, default_rtol
from jaxaap._methods.auto.method import Auto
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.gauge import Gauge, Site, gauging_cost, sizes_of
from jaxaap._roots.moves import Move, Moves
from jaxaap._roots.system import Evaluation, System, where_due
from jaxaap._tracing.barriers import opaque
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.meshes import varying_like

# The stages. Polishing follows a success, and serves unknowns smaller than the rest.
METHOD, GUARDED, BOLD, POLISHING = map(np.int32, range(4))

# Newton's steps that may pass before the residual halves.
_GUARDED_PATIENCE, _BOLD_PATIENCE = 12, 50
# Polishing may cost this much, or half of all before it if that is more.
_POLISHING_COST = 100
_SHORTEST = 1 / 16


class _Course(NamedTuple):
    stage: Array
    level: Array
    """The residual, over what it was when it last halved."""
    num_idle: Array
    """The moves since then."""
    is_exhausted: Array
    """Whether the stage has nothing more to offer."""
    is_noisy: Array
    length: Array
    """The share of Newton's step to try first."""

    @classmethod
    def begin(cls, stage: Array | np.int32, dtype: np.dtype) -> "_Course":
        one, no = jnp.ones((), dtype), jnp.array(False)
        return cls(jnp.int32(stage), one, jnp.int32(0), no, no, one)

    def after(self, move: Move) -> "_Course":
        level = self.level * move.left
        has_halved = level <= 0.5
        num_idle = jnp.where(has_halved, 0, self.num_idle + 1)
        patience = jnp.where(self.stage == BOLD, _BOLD_PATIENCE, _GUARDED_PATIENCE)
        is_stuck = (move.num_steps == 0) | (num_idle >= patience)
        return self._replace(
            level=jnp.where(has_halved, 1, level),
            num_idle=num_idle,
            is_exhausted=jnp.where(self.stage == METHOD, ~move.is_promising, is_stuck),
            is_noisy=move.is_noisy & (self.stage == GUARDED),
        )


class _State(NamedTuple):
    point: Evaluation
    origin: Evaluation
    """Where the last move began."""
    best: Evaluation
    """The point that has passed or, until one has, that of least residual."""
    gauge: Gauge
    """The gauge by which it has passed."""
    course: _Course
    status: Array
    num_evals: Array
    max_evals: Array
    num_steps: Array
    has_moved: Array

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    @property
    def budget(self) -> Array:
        return self.max_evals - self.num_evals

    def ended(self, condition: Array, status: Status) -> "_State":
        """End the search if `condition` holds. One that has passed has succeeded."""
        has_passed = self.course.stage == POLISHING
        outcome = jnp.where(has_passed, Status.CONVERGED.value, status.value)
        return self._replace(
            status=jnp.where(condition & self.is_running, outcome, self.status)
        )


def search(task: Task) -> Solution:
    """Solve task.g(x) = 0. The solution's value is a vector."""
    system = System.of(task.g, opaque(task.start), task.stepper)
    start = system.evaluate(system.example)
    return _Search(task, system, Acceptance(task, system, start)).run()


@dataclass(frozen=True)
class _Search:
    task: Task
    system: System
    acceptance: Acceptance

    def run(self) -> Solution:
        like_x = lambda state: varying_like(state, self.system.example)
        turn = lambda state: vectors.select(state.is_running, self._round(state), state)
        state = lax.while_loop(
            lambda state: batch_max(state.is_running),
            lambda state: like_x(self._shown(turn(state))),
            like_x(self._shown(self._first_state())),
        )
        state = self._keep_best(state, state.status == Status.MAX_EVALS.value)
        return Solution(
            value=self.system.packed.outward(state.best.x),
            status=state.status,
            residual_norm=self.acceptance.residual_norm(state.best.f),
            num_evals=state.num_evals,
            num_steps=state.num_steps,
            aux=state.best.aux,
        )

    def _first_state(self) -> _State:
        start, request = self.acceptance.start, self.task.request
        norm = vectors.norm(start.f)
        state = _State(
            point=start,
            origin=start,
            best=start,
            gauge=Gauge(start.x, start.x, norm),
            course=_Course.begin(METHOD, norm.dtype),
            status=jnp.int32(RUNNING),
            num_evals=jnp.int32(1),
            max_evals=as_count(request.criteria.max_evals),
            num_steps=jnp.int32(0),
            has_moved=jnp.array(False),
        )
        is_exact = (norm == 0) & (request.stop is None)
        return (
            state.ended(~jnp.isfinite(norm + vectors.norm(start.x)), Status.NON_FINITE)
            .ended(is_exact | self.acceptance.passes_outright(start), Status.CONVERGED)
            .ended(state.budget < gauging_cost(self.system), Status.MAX_EVALS)
        )

    def _round(self, state: _State) -> _State:
        point, cost = state.point, gauging_cost(self.system)
        least = self.acceptance.least_size(point.x, state.course.is_noisy)
        least *= jnp.where(state.course.stage == POLISHING, self.system.eps, 1)
        sizes = sizes_of(point.x, least)
        slopes = self.system.slopes(point, sizes)
        site = Site(point, slopes, Gauge.of(slopes, sizes))
        state = state._replace(num_evals=state.num_evals + cost)

        state, has_retreated = self._retreat(state, site.gauge)
        state, site = self._test(state, site, ~has_retreated)
        state, has_restarted = self._change_stage(state, site.gauge)
        state = self._move(state, site, ~(has_retreated | has_restarted))
        return state.ended(state.budget < cost, Status.MAX_EVALS)

    def _retreat(self, state: _State, gauge: Gauge) -> tuple[_State, Array]:
        """Undo a move to where f is flat. Shorter ones show if the edge is a root."""
        course = state.course
        is_flat = self.acceptance.has_underflowed(state.point, gauge)
        is_flat &= course.stage != POLISHING
        is_exhausted = (course.length <= _SHORTEST) | (course.stage == METHOD)
        course = course._replace(length=course.length / 2, is_exhausted=is_exhausted)
        retreated = state._replace(point=state.origin, course=course)
        return vectors.select(is_flat, retreated, state), is_flat

    def _test(self, state: _State, site: Site, is_due: Array) -> tuple[_State, Site]:
        """Take note of a success. Return the site as the next move is to see it."""
        acceptance, error = self.acceptance, site.gauge.error(site.point.f)
        is_polishing = state.course.stage == POLISHING
        is_noisy = state.course.is_noisy
        is_resolved, cost = acceptance.is_resolved(site, is_noisy, state.budget)
        state = state._replace(num_evals=state.num_evals + cost)
        state = self._keep_best(state, is_resolved & ~is_polishing)
        is_due &= is_resolved
        # A move leaves this open if it ends where rounding may be the cause.
        meets_atol = is_due & acceptance.passes_outright(site.point)
        best = vectors.select(meets_atol, site.point, state.best)
        state = state._replace(best=best).ended(meets_atol, Status.CONVERGED)
        state = state.ended(is_polishing & (error <= acceptance.rtol), Status.CONVERGED)
        if acceptance.is_default:  # A warm start moves, unless it is right to rounding.
            is_exact = error <= self.system.eps / 2
            is_due &= state.has_moved | is_exact | self._is_spent(state)
        is_due &= ~(is_polishing | meets_atol)
        verdict = acceptance.judge(site, is_due, is_noisy, state.budget)
        state = state._replace(num_evals=state.num_evals + verdict.cost)

        allowance = jnp.maximum(state.num_evals // 2, _POLISHING_COST)
        passed = state._replace(
            best=site.point,
            gauge=site.gauge,
            course=_Course.begin(POLISHING, error.dtype),
            max_evals=state.num_evals + jnp.minimum(allowance, state.budget),
        )
        polishes = acceptance.is_default and self._is_auto
        is_final = verdict.is_accurate | is_noisy | (not polishes)
        state, gauge = vectors.select(
            verdict.passes,
            (passed.ended(is_final, Status.CONVERGED), verdict.fine),
            (state, site.gauge),
        )
        return state, site._replace(gauge=gauge)

    def _change_stage(self, state: _State, gauge: Gauge) -> tuple[_State, Array]:
        """Leave a stage that is exhausted. Also tell if that goes back to the start."""
        course, error = state.course, gauge.error(state.point.f)
        is_rounding = error <= default_rtol(self.system.eps) / 4
        is_last = (course.stage >= BOLD) | ((course.stage == GUARDED) & is_rounding)
        state = state.ended(self._is_spent(state), Status.MAX_EVALS).ended(
            course.is_exhausted & (is_last | (not self._is_auto)), Status.STALLED
        )
        changes = course.is_exhausted & state.is_running
        restarts = changes & (course.stage == GUARDED)
        following = _Course.begin(course.stage + 1, error.dtype)
        return state._replace(
            point=vectors.select(restarts, self.acceptance.start, state.point),
            course=vectors.select(changes, following, course),
        ), restarts

    def _move(self, state: _State, site: Site, is_due: Array) -> _State:
        (point, slopes, gauge), course, acceptance = site, state.course, self.acceptance
        is_due &= state.is_running
        is_conserved = getattr(self.task.request.get_adjoint(), "conserved", False)
        relaxation = gauge.relaxation(point.x, point.f, is_uniform=is_conserved)
        moves = Moves(self.system, acceptance, point, gauge.sizes, relaxation)
        moves, budget = moves.downhill(), state.budget - acceptance.reserve

        runs = is_due & (course.stage == METHOD)
        run = lambda: moves.run(runs * budget, ~state.has_moved)
        move = where_due(runs, run, moves.stay())
        if self._is_auto:
            steps, may_rise = is_due & ~runs, course.stage == BOLD
            settings = (slopes, course.length, may_rise, steps * budget)
            move = where_due(steps, lambda: moves.newton_step(*settings), move)

        passes = acceptance.passes_outright(move.point)
        passes &= acceptance.is_clear_of_rounding(move.point, gauge)
        is_polishing = course.stage == POLISHING
        still_passes = state.gauge.error(move.point.f) <= acceptance.rtol
        is_kept = passes | (is_polishing & still_passes)
        moved = state._replace(
            point=move.point,
            origin=point,
            best=vectors.select(is_kept, move.point, state.best),
            course=course.after(move),
            num_evals=state.num_evals + move.cost,
            num_steps=state.num_steps + move.num_steps,
            has_moved=jnp.array(True),
        )
        is_polished = is_polishing & (~still_passes | moved.course.is_exhausted)
        moved = moved.ended(passes | is_polished, Status.CONVERGED)
        return vectors.select(is_due, moved, state)

    def _keep_best(self, state: _State, is_due: Array) -> _State:
        new, old = (
            self.acceptance.residual_norm(p.f) for p in (state.point, state.best)
        )
        best = vectors.select(is_due & (new < old), state.point, state.best)
        return state._replace(best=best)

    def _shown(self, state: _State) -> _State:
        if self.task.request.progress:
            point = vectors.select(state.is_running, state.point, state.best)
            norm = self.acceptance.residual_norm(point.f)
            show_figures(state.num_evals, norm, state.status)
        return state

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.system.stepper.method, Auto)

    def _is_spent(self, state: _State) -> Array:
        cheapest = self.system.stepper.method._evals_per_step(self.system.example)
        return state.budget < self.acceptance.reserve + cheapest
