"""The rules put together: one decision after each evaluation, and one before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxaap._methods.auto import rules
from jaxaap._methods.auto.course import (
    FORWARD,
    MIX,
    PLAIN,
    PROBE,
    RETURN,
    START,
    Course,
    Evidence,
)


class Verdict(NamedTuple):
    is_rejected: Array
    forgets: Array
    """Whether to empty the history."""


class Proposal(NamedTuple):
    """What is known of the mix before it is taken. Residuals count as of length one."""

    left: Array
    """The share of the residual that it should leave."""
    needed: Array
    """The share that would end the solve."""
    length: Array
    along_residual: Array
    along_change: Array
    """Its step's parts along the residual and along the newest change of that."""
    speed: Array
    """The length of a plain step."""
    is_resolved: Array
    """Whether the residual is above rounding, so that directions mean something."""


def judge(course: Course, seen: Evidence, is_root: bool) -> tuple[Course, Verdict]:
    """Accept or reject a new point."""
    fails = rules.plain_iteration_fails(course, seen)
    is_bad = rules.is_bad_extrapolation(course, seen)
    is_rejected = fails | is_bad | rules.overshoots(course, seen)
    is_rejected |= ~jnp.isfinite(seen.norm)
    # A map is never stepped beyond its image, but f has no length of its own.
    relaxation = rules.relaxation_after(course, seen, 2.0**60 if is_root else 1.0)
    forgets = is_rejected & ~rules.may_backtrack(course)
    forgets |= (course.move == START) | (relaxation != course.relaxation)
    move = jnp.where(rules.is_suspect(course, seen), PROBE, PLAIN)
    move = jnp.where(is_rejected, PLAIN, jnp.where(course.is_plain, move, course.move))

    course = rules.back_off(course, is_bad)._replace(
        move=jnp.where(fails, RETURN, move),
        travel=rules.travel_after(course, seen, is_rejected),
        num_pairs=jnp.where(forgets, 0, course.num_pairs + 1),
        num_rejected=jnp.where(is_rejected, course.num_rejected + 1, 0),
        is_relaxed=course.is_relaxed & ((relaxation < 1) | is_root),
        relaxation=relaxation,
        miss=rules.miss_after(course, seen),
    )
    return rules.lay_blame(course, fails), Verdict(is_rejected, forgets)


def recover(course: Course, norm: Array, may_fall_back: bool) -> Course:
    """When the solve leads nowhere, give up the preference, or else relax the map."""
    is_idle, is_astray = rules.is_idle(course), rules.is_astray(course, norm)
    falls_back = (is_idle | is_astray) & course.prefers_stable & may_fall_back
    course = rules.relax(course, is_astray & ~falls_back)
    return rules.start_afresh(course, falls_back | is_astray)._replace(
        move=jnp.where(is_astray | ~jnp.isfinite(norm), RETURN, course.move),
        prefers_stable=course.prefers_stable & ~falls_back,
        num_idle=jnp.where(is_idle | is_astray, 0, course.num_idle),
    )


def choose(course: Course, norm: Array, mix: Proposal) -> tuple[Course, Array, Array]:
    """Set the next move; also return its plain steps, and whether to forget."""
    is_due = rules.is_due(course, mix.left, mix.needed) & (course.move != RETURN)
    course = rules.spend_allowance(course, norm, is_due)
    repels = rules.opposes_residual(mix.along_residual)
    repels |= rules.sees_saddle(course, mix.along_residual, mix.along_change)
    goes_forward = is_due & course.prefers_stable & mix.is_resolved & repels
    goes_forward &= course.allowance > 0
    mixes = is_due & ~goes_forward & (course.allowance >= 1)
    # Relaxed steps may lead nowhere, so a pause in mixing is no way out.
    forgets = goes_forward | (course.is_relaxed & (course.allowance < 1))
    length = jnp.where(goes_forward, rules.forward_length(course, mix.speed), 1)

    move = jnp.where(course.move == PROBE, PROBE, PLAIN)
    move = jnp.where(mixes, MIX, jnp.where(length > 1, FORWARD, move))
    returns = course.move == RETURN
    course = rules.start_afresh(course, forgets)._replace(
        move=jnp.where(returns, START, move),
        step_length=jnp.where(mixes, mix.length, length * mix.speed),
        num_pairs=jnp.where(is_due, 0, course.num_pairs),
        bound=jnp.where(length >= course.bound, 4 * course.bound, course.bound),
        predicted=mix.left * norm,
        has_extrapolated=(course.has_extrapolated | (move >= MIX)) & ~returns,
    )
    return course, length, forgets
