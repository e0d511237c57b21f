"""What follows a step of Newton's loop: an end, refinement, a retreat or a restart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.xla import where
from jaxaap._linalg import equilibrated, vectors
from jaxaap._linalg.equilibrated import Answer
from jaxaap._roots.acceptance import Acceptance, Errors
from jaxaap._roots.attempts import (
    DAMPED,
    FLOW,
    REFINING,
    RIDGED,
    SECANT,
    WHOLE,
    Attempt,
)
from jaxaap._roots.line_search import Move
from jaxaap._solve.result import Status, status_of

# Refining may take so many steps, or as many as went before.
_REFINEMENTS = 8
# A retreat from where f is flat shortens the steps, down to this fraction.
_SHORTEST = 1 / 16


class Search(NamedTuple):
    """The scalars that the search carries from step to step."""

    status: Array
    attempt: Attempt
    norm: Array
    """The residual norm of the point."""
    best_norm: Array
    num_evals: Array
    num_steps: Array
    last_step: Array
    """The step at which refining ends."""
    slack: Array
    """The error by the usual sizes that a refined point may have."""
    unconfirmed: Array
    """The attempt whose root refining has yet to confirm, or else `REFINING`."""
    has_factored: Array
    rises: Array
    """Whether f has risen with x in the first attempt."""
    is_second_round: Array
    best_is_far: Array
    """Whether x has grown there. A second round would go on until f rounds to zero."""
    best_is_rounding: Array
    """Whether its residual is at rounding level, so that a stall has a derivative."""
    hiding_size: Array
    """The size of x above which rounding would hide an earlier inconsistency, or 0."""

    @classmethod
    def begin(
        cls, status: Array, norm: Array, num_evals: Array, num_steps: Array
    ) -> "Search":
        return cls(
            status=status,
            attempt=Attempt.begin(DAMPED, norm.dtype),
            norm=norm,
            best_norm=norm,
            num_evals=num_evals,
            num_steps=num_steps,
            last_step=num_steps,
            slack=jnp.zeros_like(norm),
            unconfirmed=jnp.int32(REFINING),
            has_factored=jnp.array(False),
            rises=jnp.array(True),
            is_second_round=jnp.array(False),
            best_is_far=jnp.array(False),
            best_is_rounding=jnp.array(False),
            hiding_size=jnp.zeros_like(norm),
        )


class StepTests(NamedTuple):
    is_root: Array
    is_done: Array
    """Whether even the smallest unknowns are right."""
    is_noisy: Array
    is_flat: Array
    is_exhausted: Array
    """Whether the attempt has stagnated or diverged."""
    is_at_budget: Array
    """Whether the budget covers no further step."""


class Decision(NamedTuple):
    is_best: Array
    """Whether the point that was tested takes the place of the best."""
    ends_moved: Array
    """Whether the point that it has led to does, as the search ends."""
    resumes: Array
    """Whether it goes on from the best point."""
    restarts: Array


def decide(
    acceptance: Acceptance,
    search: Search,
    before: Attempt,
    tests: StepTests,
    errors: Errors,
    step: Answer,
    move: Move,
) -> tuple[Search, Decision]:
    is_root, is_done, is_noisy, is_flat, is_exhausted, is_at_budget = tests
    kind, is_refining = before.kind, before.kind == REFINING
    norm = acceptance.residual_norm(move.point.f)
    num_steps = search.num_steps + move.has_moved

    # Without a correction, or the budget for one, the backward error decides.
    is_over = (
        (is_at_budget | (is_exhausted & ~step.is_solved)) & ~is_flat & ~is_refining
    )
    passes = is_over & acceptance.suffices(move.backward, errors, step, kind == DAMPED)
    passes |= move.has_moved & acceptance.passes_outright(move.point, norm)
    passes &= ~acceptance.is_false_zero(errors, search.norm, norm)

    # A correction that has stopped falling may hide slow progress in small unknowns.
    is_unsure = (errors.error > acceptance.rtol) & (errors.fine_error > errors.error)
    is_short = (errors.fine_error > acceptance.rtol) & move.has_moved
    refines = is_root & ~is_noisy & (is_short | is_unsure)
    holds = is_refining & (errors.usual_error <= search.slack)
    confirms = holds & (errors.backward <= acceptance.rtol)
    unconfirmed = where(confirms, REFINING, search.unconfirmed)
    is_refined = is_done | is_exhausted | ~holds | (num_steps >= search.last_step)
    is_refuted = is_refining & is_refined & (unconfirmed != REFINING)
    has_ended = where(is_refining, is_refined & ~is_refuted, is_root & ~refines)
    has_ended |= passes | (is_at_budget & (is_refining | is_root) & ~is_refuted)

    retreats = is_flat & (before.length > _SHORTEST)
    restarts = (is_exhausted & ~retreats & ~is_root & ~is_refining) | is_refuted
    failed = where(is_refuted, unconfirmed, kind)
    ends_round = restarts & (failed == _last_attempt(acceptance))
    is_second_round = search.is_second_round | ends_round
    resumes = retreats | (restarts & is_second_round)

    is_lower = (search.norm < search.best_norm) & ~is_flat & ~is_refining
    is_best = is_root | holds | is_lower
    best_is_far = where(is_best, errors.is_far_out, search.best_is_far)
    best_norm = where(is_best, search.norm, search.best_norm)
    status = status_of(
        (ends_round & (search.is_second_round | best_is_far), Status.STALLED),
        (is_at_budget, Status.MAX_EVALS),
        (has_ended, Status.CONVERGED),
    )
    ends_moved = passes | ((status > 0) & (norm < best_norm) & ~is_flat)

    fresh = Attempt.restart(
        _attempt_after(acceptance, failed), search.rises, norm.dtype
    )
    shorter = before._replace(length=before.length / 2)
    refining = Attempt.begin(REFINING, norm.dtype)._replace(error=errors.error)
    attempt = vectors.select(restarts, fresh, search.attempt)
    attempt = vectors.select(retreats, shorter, attempt)
    allowance = jnp.maximum(num_steps, _REFINEMENTS)
    slack = 4 * jnp.maximum(errors.error, acceptance.rtol)
    search = search._replace(
        status=status,
        attempt=vectors.select(refines, refining, attempt),
        # The start has already been compared with the best point.
        norm=where(resumes, search.best_norm, where(restarts, jnp.inf, norm)),
        best_norm=where(ends_moved, norm, best_norm),
        num_steps=num_steps,
        last_step=where(refines, num_steps + allowance, search.last_step),
        slack=where(refines, slack, search.slack),
        unconfirmed=where(refines, where(is_unsure, kind, REFINING), unconfirmed),
        has_factored=search.has_factored | step.is_factored,
        is_second_round=is_second_round,
        best_is_far=best_is_far,
        best_is_rounding=where(
            is_best | (search.norm == search.best_norm),
            acceptance.is_at_rounding(errors, step),
            search.best_is_rounding,
        ),
        hiding_size=jnp.fmax(
            search.hiding_size, where(restarts, errors.hiding_size, 0)
        ),
    )
    return search, Decision(is_best, ends_moved, resumes, restarts & ~resumes)


def _attempt_after(acceptance: Acceptance, kind: Array) -> Array:
    """Return the next attempt, but no flow if totals are conserved."""
    skips = (kind + 1 == FLOW) & acceptance.task.is_conserved
    following = where(skips, WHOLE, kind + 1)
    return where(kind == _last_attempt(acceptance), DAMPED, following)


def _last_attempt(acceptance: Acceptance) -> np.int32:
    """Return `RIDGED` if the Jacobian can be formed, and else `SECANT`."""
    x, has_own = acceptance.start.x, acceptance.task.linear_solve
    has_matrix = equilibrated.fits(x) and vectors.count(x) > 1 and not has_own
    return RIDGED if has_matrix else SECANT
