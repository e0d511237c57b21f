"""The rules that `Auto` steers by. They see only numbers, and never a vector.

Plain iteration is trusted until it is seen to fail, so that the worst case is plain
iteration. Every number that shapes a step is a power of two, which keeps derivatives
through the steps exact though the rules themselves are not differentiated.
"""

import jax.numpy as jnp
from jax import Array

from jaxaap._blocks.safeguard import GROWTH, renew_allowance
from jaxaap._linalg.vectors import power_of_two, reciprocal
from jaxaap._methods.auto.course import FORWARD, MIX, PROBE, Course, Evidence

_PERIOD = 2
_PROMISING = 0.1
_EXPANSION = 4
_RELAXED_GROWTH = 5
_BACKTRACKS = 2
_RUNAWAY = 1e12
_PATIENCE, _RELAXED_PATIENCE = 200, 60
_MANY_REJECTIONS, _MOST_REJECTIONS = 8, 30
_RESERVE = 100
_FAINT = 256
# A step is long if it exceeds the way so far by this many plain steps.
_REACH = 16


# Judging a new point


def has_expanded(seen: Evidence) -> Array:
    return ~(seen.norm <= jnp.maximum(_EXPANSION * seen.last_norm, seen.rounding))


def has_reversed(seen: Evidence) -> Array:
    """Whether the residual points against the last, and is no shorter."""
    opposes = seen.overlap * seen.change > 1.1 * seen.norm
    return opposes & (seen.norm >= 0.99 * seen.last_norm)


def is_bad_extrapolation(course: Course, seen: Evidence) -> Array:
    """Acceleration thrives on a residual that may grow, but not without bound."""
    is_tight = course.is_relaxed & (course.move == MIX)
    allowance = jnp.where(is_tight, _RELAXED_GROWTH, course.allowance)
    limit = jnp.maximum(allowance * seen.last_norm, seen.rounding)
    is_wild = seen.has_leapt | has_left_the_model(course, seen)
    return (course.move >= MIX) & (~(seen.norm <= limit) | is_wild)


def has_left_the_model(course: Course, seen: Evidence) -> Array:
    """A map that saturates bounds its residual, so a long step must do as predicted."""
    is_long = course.step_length > course.travel + _REACH * seen.last_norm
    is_long &= ~course.is_relaxed & (seen.last_norm > seen.rounding)
    level = seen.norm + jnp.finfo(seen.norm.dtype).eps * course.step_length
    limit = jnp.minimum(course.predicted + 0.1 * seen.last_norm, 0.99 * seen.last_norm)
    has_turned = seen.change > seen.last_norm
    return is_long & jnp.where(course.move == MIX, level > limit, has_turned)


def travel_after(course: Course, seen: Evidence, is_rejected: Array) -> Array:
    """Only steps that g made, or that paid, earn a longer reach."""
    has_paid = (course.move != MIX) | (seen.norm < 0.9 * seen.last_norm)
    return course.travel + jnp.where(has_paid & ~is_rejected, course.step_length, 0)


def overshoots(course: Course, seen: Evidence) -> Array:
    """Once a map is known to expand, one step that does so is enough."""
    return course.is_relaxed & course.is_plain & has_expanded(seen)


def plain_iteration_fails(course: Course, seen: Evidence) -> Array:
    """One expansion may pass, as between unknowns in different units. A swing won't."""
    swings = (course.move == PROBE) & has_reversed(seen)
    blows_up = (course.move == PROBE) & has_run_away(course, seen.norm)
    blows_up |= ~jnp.isfinite(seen.norm)
    return ~course.is_relaxed & course.is_plain & (swings | blows_up)


def is_timid(course: Course, seen: Evidence) -> Array:
    """A relaxed step that hardly changes the residual can afford to be longer."""
    is_small = 16 * jnp.maximum(seen.change, seen.rounding) < seen.norm
    return course.is_relaxed & course.is_plain & is_small


def relaxation_after(course: Course, seen: Evidence, largest: float) -> Array:
    """Shorten a step that overshoots to about the one that cancels the residual."""
    ratio = seen.last_norm * reciprocal(seen.change)
    shorter = jnp.where(ratio > 0, power_of_two(jnp.clip(ratio, 2.0**-10, 0.5)), 1 / 16)
    factor = jnp.where(is_timid(course, seen), 4, 1)
    factor = jnp.where(overshoots(course, seen), shorter, factor)
    return jnp.minimum(course.relaxation * factor, largest)


def may_backtrack(course: Course) -> Array:
    """With no plain iteration to fall back on, the history is too dear to empty."""
    is_early = course.num_rejected < _BACKTRACKS
    return course.is_relaxed & (course.move == MIX) & is_early


def is_suspect(course: Course, seen: Evidence) -> Array:
    """A plain step that expands is followed by another, to see whether it was once."""
    return ~course.is_relaxed & course.is_plain & has_expanded(seen)


def back_off(course: Course, is_bad: Array) -> Course:
    """Be less bold after a bad extrapolation."""
    bound = jnp.maximum(course.bound / 16, 2)
    return course._replace(
        allowance=jnp.where(is_bad, 0.9 * course.allowance, course.allowance),
        bound=jnp.where(is_bad & (course.move == FORWARD), bound, course.bound),
    )


def lay_blame(course: Course, fails: Array) -> Course:
    """When plain iteration fails, suspect our own steps first, and then the map."""
    is_ours = fails & course.has_extrapolated
    course = course._replace(allowance=jnp.where(is_ours, 0, course.allowance))
    return start_afresh(relax(course, fails & ~is_ours), fails & ~is_ours)


def miss_after(course: Course, seen: Evidence) -> Array:
    miss = jnp.clip((seen.norm - course.predicted) * reciprocal(seen.last_norm), 0, 1)
    return jnp.where((course.move == MIX) & (miss >= 0), miss, course.miss)


# Knowing when it is lost


def is_refuge(course: Course, norm: Array) -> Array:
    """The point to return to is the best that g made, since a mix may be unphysical."""
    return (norm < course.refuge_norm) & ((course.move < MIX) | course.is_relaxed)


def keep_watch(course: Course, norm: Array, size: Array) -> Course:
    """Count the steps without progress. A drift is progress: it may yet arrive."""
    is_new = is_refuge(course, norm)
    drift = jnp.abs(size - course.refuge_size)
    has_drifted = drift > 1.25 * course.drift
    has_gained = is_new & (norm < 0.99 * course.refuge_norm)
    return course._replace(
        first_norm=jnp.where(course.first_norm > 0, course.first_norm, norm),
        refuge_norm=jnp.where(is_new, norm, course.refuge_norm),
        refuge_size=jnp.where(is_new, size, course.refuge_size),
        drift=jnp.where(is_new, 0, jnp.where(has_drifted, drift, course.drift)),
        num_idle=jnp.where(has_gained | has_drifted, 0, course.num_idle + 1),
    )


def has_run_away(course: Course, norm: Array) -> Array:
    return norm / _RUNAWAY > course.first_norm


def is_idle(course: Course) -> Array:
    patience = jnp.where(course.is_relaxed, _RELAXED_PATIENCE, _PATIENCE)
    return course.num_idle > patience


def is_astray(course: Course, norm: Array) -> Array:
    is_far_off = is_idle(course) & (norm > _EXPANSION * course.refuge_norm)
    is_cornered = course.num_rejected == _MANY_REJECTIONS
    return is_far_off | is_cornered | has_run_away(course, norm)


def is_stuck(course: Course) -> Array:
    return course.num_rejected > _MOST_REJECTIONS


def relax(course: Course, condition: Array) -> Course:
    """Take the map for one that expands. The next plain step tells by how much."""
    condition &= ~course.is_relaxed
    return course._replace(
        is_relaxed=course.is_relaxed | condition,
        relaxation=jnp.where(condition, course.relaxation / 4, course.relaxation),
    )


def start_afresh(course: Course, condition: Array) -> Course:
    """Restore the allowance: the records so far belong to another neighbourhood."""
    largest = jnp.finfo(course.record.dtype).max
    return course._replace(
        allowance=jnp.where(condition, GROWTH, course.allowance),
        record=jnp.where(condition, largest, course.record),
    )


# Choosing the next move


def distrust(course: Course, ages: Array) -> Array:
    """Return each pair's ridge. Old pairs are exact on a linear map, else stale."""
    weight = jnp.where(course.is_relaxed, 1e-3, 1e-4).astype(course.miss.dtype)
    ridge = weight * jnp.square(course.miss * ages.astype(course.miss.dtype))
    return jnp.where(ridge > 0, power_of_two(ridge), 0)


def is_due(course: Course, left: Array, needed: Array) -> Array:
    """Plain steps between mixes renew the window, unless a mix promises much now.

    `left` is the share of the residual that a mix would leave, and `needed` the share
    that would end the solve.
    """
    is_promising = left < jnp.maximum(_PROMISING, needed)
    is_ripe = (course.num_pairs >= _PERIOD) | is_promising | course.is_relaxed
    return is_ripe & (course.move != PROBE) & (left < 1)


def spend_allowance(course: Course, norm: Array, is_spent: Array) -> Course:
    """Mixes that set no record use the allowance up, which rules out cycles."""
    allowance, record = renew_allowance(course.allowance, course.record, norm)
    return course._replace(
        allowance=jnp.where(is_spent, allowance, course.allowance),
        record=jnp.where(is_spent, record, course.record),
    )


def opposes_residual(along_residual: Array) -> Array:
    """A mix that goes back along the residual aims at a point that repels."""
    return along_residual < 0


def sees_saddle(course: Course, along_residual: Array, along_change: Array) -> Array:
    """Whether g' - I has Ritz values of both signs on the mix and the last plain step.

    The mix turns its step into minus the residual, and the plain step turned the last
    residual into the change. That gives the projected matrix, up to positive factors.
    """
    shared = course.overlap * course.change
    diagonal = along_residual * (jnp.square(course.change) - shared)
    off_diagonal = course.change * along_change * (shared - 1)
    margin = 0.01 * (jnp.abs(diagonal) + jnp.abs(off_diagonal))
    return (shared != 0) & (diagonal - off_diagonal < -margin)


def forward_length(course: Course, speed: Array) -> Array:
    """Return the plain steps in which the residual changes by its own length.

    This is the step length of SQUAREM, which is positive, and so follows the flow.
    `speed` is the length of one plain step.
    """
    time = course.step_length * reciprocal(course.change * speed)
    return power_of_two(jnp.clip(time, 1, course.bound))


def backtrack_share(course: Course) -> Array:
    """Each rejection of a mix leaves a quarter of it to try."""
    share = jnp.where(course.num_rejected > 1, 1 / 16, 1 / 4)
    return jnp.where(course.num_rejected > 0, share, 1).astype(course.relaxation.dtype)


# Choosing the span of a pair


def is_ample(num_evals: Array, room: Array) -> Array:
    """Untested steps leave half of the budget to those that save evaluations."""
    return room > jnp.maximum(num_evals, _RESERVE)


def needs_long_pair(course: Course, index: Array, depth: int) -> Array:
    """Near rounding, one step of a slow map makes a pair that is mostly noise.

    A pair that reaches back to the start still shows the slowest mode.
    """
    rounding = jnp.finfo(course.refuge_size.dtype).eps * course.refuge_size
    is_faint = course.refuge_norm < _FAINT * rounding
    is_turn = (index > depth) & (index % depth == 0)
    return is_faint & is_turn & ~course.is_relaxed & (course.move != PROBE)
