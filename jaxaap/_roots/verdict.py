"""What follows a turn of Newton's loop: an end, refining, a retreat or a restart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.scalars import where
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
from jaxaap._roots.damping import Move
from jaxaap._solve.status import Status, status_of

# Refining may take so many steps, or as many as went before.
_REFINEMENTS = 8
# A retreat from where f is flat shortens the steps, down to this share.
_SHORTEST = 1 / 16


class Tally(NamedTuple):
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
    on_trial: Array
    """The attempt whose root refining has yet to confirm, or else `REFINING`."""
    has_factored: Array
    rises: Array
    """Whether f has risen with x in the first attempt."""
    is_second_round: Array
    best_is_far: Array
    """Then a second round would only go farther out, until f rounds to zero."""
    best_is_rounding: Array
    """Then even a stall has a derivative."""
    hiding_size: Array
    """That of an attempt which has ended at an inconsistency, and else zero."""

    @classmethod
    def begin(
        cls, status: Array, norm: Array, num_evals: Array, num_steps: Array
    ) -> "Tally":
        return cls(
            status=status,
            attempt=Attempt.begin(DAMPED, norm.dtype),
            norm=norm,
            best_norm=norm,
            num_evals=num_evals,
            num_steps=num_steps,
            last_step=num_steps,
            slack=jnp.zeros_like(norm),
            on_trial=jnp.int32(REFINING),
            has_factored=jnp.array(False),
            rises=jnp.array(True),
            is_second_round=jnp.array(False),
            best_is_far=jnp.array(False),
            best_is_rounding=jnp.array(False),
            hiding_size=jnp.zeros_like(norm),
        )


class Findings(NamedTuple):
    is_root: Array
    is_done: Array
    """Whether even the smallest unknowns are right."""
    is_noisy: Array
    is_flat: Array
    is_exhausted: Array
    """Whether the attempt has nothing more to offer."""
    is_spent: Array
    """Whether the budget pays for no other turn."""


class Verdict(NamedTuple):
    is_best: Array
    """Whether the point that was tested takes the place of the best."""
    ends_moved: Array
    """Whether the point that it has led to does, as the search ends."""
    resumes: Array
    """Whether it goes on from the best point."""
    restarts: Array


def decide(
    acceptance: Acceptance,
    tally: Tally,
    before: Attempt,
    findings: Findings,
    errors: Errors,
    step: Answer,
    move: Move,
) -> tuple[Tally, Verdict]:
    is_root, is_done, is_noisy, is_flat, is_exhausted, is_spent = findings
    kind, is_refining = before.kind, before.kind == REFINING
    norm = acceptance.residual_norm(move.point.f)
    num_steps = tally.num_steps + move.has_moved

    # With no correction to go by, or none to come, the residual must do.
    is_over = (is_spent | (is_exhausted & ~step.is_solved)) & ~is_flat & ~is_refining
    passes = is_over & acceptance.suffices(move.backward, errors, step, kind == DAMPED)
    passes |= move.has_moved & acceptance.passes_outright(move.point, norm)
    passes &= ~acceptance.is_false_zero(errors, tally.norm, norm)

    # A correction that has stopped falling may be a crawl that coarse sizes hide.
    is_unsure = (errors.error > acceptance.rtol) & (errors.fine_error > errors.error)
    is_short = (errors.fine_error > acceptance.rtol) & move.has_moved
    refines = is_root & ~is_noisy & (is_short | is_unsure)
    holds = is_refining & (errors.usual_error <= tally.slack)
    confirms = holds & (errors.backward <= acceptance.rtol)
    on_trial = where(confirms, REFINING, tally.on_trial)
    is_refined = is_done | is_exhausted | ~holds | (num_steps >= tally.last_step)
    is_refuted = is_refining & is_refined & (on_trial != REFINING)
    has_ended = where(is_refining, is_refined & ~is_refuted, is_root & ~refines)
    has_ended |= passes | (is_spent & (is_refining | is_root) & ~is_refuted)

    retreats = is_flat & (before.length > _SHORTEST)
    restarts = (is_exhausted & ~retreats & ~is_root & ~is_refining) | is_refuted
    failed = where(is_refuted, on_trial, kind)
    ends_round = restarts & (failed == _last_attempt(acceptance))
    is_second_round = tally.is_second_round | ends_round
    resumes = retreats | (restarts & is_second_round)

    is_lower = (tally.norm < tally.best_norm) & ~is_flat & ~is_refining
    is_best = is_root | holds | is_lower
    best_is_far = where(is_best, errors.is_far_out, tally.best_is_far)
    best_norm = where(is_best, tally.norm, tally.best_norm)
    status = status_of(
        (ends_round & (tally.is_second_round | best_is_far), Status.STALLED),
        (is_spent, Status.MAX_EVALS),
        (has_ended, Status.CONVERGED),
    )
    ends_moved = passes | ((status > 0) & (norm < best_norm) & ~is_flat)

    fresh = Attempt.restart(_attempt_after(acceptance, failed), tally.rises, norm.dtype)
    shorter = before._replace(length=before.length / 2)
    refining = Attempt.begin(REFINING, norm.dtype)._replace(error=errors.error)
    attempt = vectors.select(restarts, fresh, tally.attempt)
    attempt = vectors.select(retreats, shorter, attempt)
    allowance = jnp.maximum(num_steps, _REFINEMENTS)
    slack = 4 * jnp.maximum(errors.error, acceptance.rtol)
    tally = tally._replace(
        status=status,
        attempt=vectors.select(refines, refining, attempt),
        # The start has been weighed for the best already.
        norm=where(resumes, tally.best_norm, where(restarts, jnp.inf, norm)),
        best_norm=where(ends_moved, norm, best_norm),
        num_steps=num_steps,
        last_step=where(refines, num_steps + allowance, tally.last_step),
        slack=where(refines, slack, tally.slack),
        on_trial=where(refines, where(is_unsure, kind, REFINING), on_trial),
        has_factored=tally.has_factored | step.is_factored,
        is_second_round=is_second_round,
        best_is_far=best_is_far,
        best_is_rounding=where(
            is_best | (tally.norm == tally.best_norm),
            acceptance.is_at_rounding(errors, step),
            tally.best_is_rounding,
        ),
        hiding_size=jnp.fmax(tally.hiding_size, where(restarts, errors.hiding_size, 0)),
    )
    return tally, Verdict(is_best, ends_moved, resumes, restarts & ~resumes)


def _attempt_after(acceptance: Acceptance, kind: Array) -> Array:
    """A flow would not keep the totals."""
    skips = (kind + 1 == FLOW) & acceptance.task.is_conserved
    following = where(skips, WHOLE, kind + 1)
    return where(kind == _last_attempt(acceptance), DAMPED, following)


def _last_attempt(acceptance: Acceptance) -> np.int32:
    """A ridge needs a matrix."""
    x, has_own = acceptance.start.x, acceptance.task.linear_solve
    has_matrix = equilibrated.fits(x) and vectors.count(x) > 1 and not has_own
    return RIDGED if has_matrix else SECANT
