"""The rules of `Auto`: a trust region, a relaxation, a forward step, and restarts.

They see only numbers, and never a vector. Lengths count plain steps, so a radius of
one is plain iteration. Every number that shapes a step is a power of two, which keeps
derivatives through the steps exact though the rules are not differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._blocks.safeguard import GROWTH
from jaxaap._linalg.vectors import normaliser, power_of_two, select
from jaxaap._tracing.scalars import where

# The move that leads to a point. An extrapolation is a mix or a step forward, and is
# `CLIPPED` if the trust region has cut it short. `RESTART` asks for a new `START`.
RESTART, START, PLAIN, EXTRAPOLATED, CLIPPED = map(np.int32, range(5))

_RADIUS, _CAUTIOUS_RADIUS = 32, 2
_PERIOD, _PROMISING = 2, 0.1
# A record is at most this share of the one before.
_RECORD = 0.95
# The turns without a record before the radius shrinks, strides end, and it restarts.
_GRACE, _LULL, _PATIENCE = 6, 16, 200
_RUNAWAY = 1e12
_DISTRUST = 1e-3
_LEAST_RELAXATION = 2.0**-100
# A residual below this, in units of eps * norm(x), may be mere rounding.
ROUNDING, _FAINT = 8, 256


class Control(NamedTuple):
    """All that the rules remember."""

    move: Array
    length: Array
    """How far that move went. Once its point is known: the residual's time scale."""
    predicted: Array
    """The share of the residual that the move was to leave."""
    num_steps: Array
    """The steps since the last extrapolation, rejection or start."""
    turns_negative: Array
    """Whether the move took a positive state below zero."""
    miss: Array
    """How far the last mix was off its prediction."""
    has_helped: Array
    """Whether the last move was plain, or else lowered the residual."""
    trust_radius: Array
    has_overshot: Array
    """Whether the radius has shrunk since the last record."""
    relaxation: Array
    """The w of a plain step, x + w f."""
    first_norm: Array
    peak: Array
    record: Array
    num_idle: Array
    """The turns since that record."""
    num_restarts: Array

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Control":
        count, number = jnp.int32, lambda value: jnp.asarray(value, dtype)
        return cls(
            move=count(START),
            length=number(1),
            predicted=number(1),
            num_steps=count(1),
            turns_negative=jnp.array(False),
            miss=number(0),
            has_helped=jnp.array(True),
            trust_radius=number(_RADIUS),
            has_overshot=jnp.array(False),
            relaxation=number(1),
            first_norm=number(0),
            peak=number(0),
            record=number(jnp.finfo(dtype).max),
            num_idle=count(0),
            num_restarts=count(0),
        )


class Trial(NamedTuple):
    """What a new point shows, beside the one that it came from."""

    norm: Array
    last_norm: Array
    change: Array
    """The norm of the difference between the two residuals."""
    noise: Array
    """Eps times the norm of x."""
    last_noise: Array
    travel: Array
    """How much the norm of x has changed."""
    stride: Array


class Mix(NamedTuple):
    """What is known of a mix before it is taken."""

    left: Array
    """The share of the residual that it should leave."""
    suffices: Array
    """Whether that would end the solve."""
    length: Array
    repels: Array
    """Whether it aims at a point that repels."""
    turns_negative: Array
    is_resolved: Array
    """Whether the residual is above rounding, so that directions mean something."""


class Verdict(NamedTuple):
    """What the rules find of a new point."""

    is_bad_extrapolation: Array
    widens: Array
    overshoots: Array
    is_bad_plain_step: Array
    lengthens: Array
    is_record: Array
    is_peak: Array
    has_arrived: Array
    is_lost: Array
    goes_back: Array
    is_best: Array
    voids_pairs: Array

    @property
    def is_rejected(self) -> Array:
        return self.is_bad_extrapolation | self.is_bad_plain_step


# The trust region


def has_grown(trial: Trial) -> Array:
    """Acceleration thrives on a residual that may grow, but not without bound."""
    return ~(jnp.maximum(trial.norm, trial.noise) <= _limit(trial))


def has_leapt(control: Control, trial: Trial) -> Array:
    """Untested steps show a large residual only in how far they have gone."""
    reach = (control.length + trial.stride) * _limit(trial)
    return (trial.stride > 1) & (trial.travel > reach)


def _limit(trial: Trial) -> Array:
    return jnp.maximum(GROWTH * trial.last_norm, ROUNDING * trial.last_noise)


def has_left_domain(control: Control, trial: Trial) -> Array:
    """A map on positive numbers may mean nothing elsewhere, and yet be finite there.

    So a mix that turns an entry negative must keep its promise.
    """
    promised = jnp.minimum(control.predicted + _PROMISING, 1) * trial.last_norm
    return control.turns_negative & (trial.norm >= promised)


def widens(control: Control, trial: Trial) -> Array:
    """Whether the radius has held a good step back."""
    is_good = jnp.minimum(trial.norm, trial.change) < trial.last_norm
    return (control.move == CLIPPED) & is_good & ~control.has_overshot


def overshoots(control: Control, trial: Trial) -> Array:
    """Whether extrapolations swing about in vain.

    The radius then stays narrow until the next record. That rules out cycles, and
    leaves plain iteration as the worst case.
    """
    is_vain = (control.num_idle >= _GRACE) & (trial.norm >= _RECORD * trial.last_norm)
    return (control.move >= EXTRAPOLATED) & is_vain & (trial.change > trial.last_norm)


def shorter_radius(control: Control) -> Array:
    """After a bad extrapolation, trust only a much shorter one."""
    return jnp.maximum(control.length / 8, 1)


# The relaxation


def swings_back(trial: Trial) -> Array:
    """Growth alone may be the way to a stable point. A swing back is not."""
    norm, last, change = (normaliser(trial.last_norm) * u for u in trial[:3])
    # By the law of cosines, the product of the two residuals is below -2 last^2.
    is_opposed = ~((change - norm) * (change + norm) <= 5 * last * last)
    least = jnp.maximum(2 * trial.last_norm, ROUNDING * trial.last_noise)
    return is_opposed & (trial.norm > least)


def cancelling_share(trial: Trial) -> Array:
    """Return the share of a bad plain step that should cancel the residual."""
    share = power_of_two(trial.last_norm / trial.change)
    share = jnp.minimum(jnp.maximum(share, 2.0**-13), 0.5)
    return where(jnp.isfinite(trial.norm), share, 1 / 16)


def is_timid(control: Control, trial: Trial) -> Array:
    """Whether a relaxed step has hardly changed the residual."""
    return (control.relaxation < 1) & (16 * trial.change < trial.norm)


def is_stuck(control: Control) -> Array:
    return control.relaxation < _LEAST_RELAXATION


# Restarts


def is_new_peak(control: Control, trial: Trial) -> Array:
    """On the way from a point that repels, the residual grows. That is progress."""
    return trial.norm > 2 * control.peak


def has_arrived(control: Control, trial: Trial) -> Array:
    """Rounding leaves nothing to gain, unless x has grown so far that it hides all."""
    return (trial.norm <= ROUNDING * trial.noise) & (4 * trial.noise <= control.peak)


def is_idle(control: Control) -> Array:
    return control.num_idle > _PATIENCE


def has_run_away(control: Control) -> Array:
    return control.peak * (1 / _RUNAWAY) > control.first_norm


def restarted(control: Control) -> Control:
    """Try again: with short steps, then with no preference, and then relaxed."""
    count, radius = control.num_restarts, jnp.full_like(control.peak, _RADIUS)
    return control._replace(
        trust_radius=where(count == 0, _CAUTIOUS_RADIUS, radius),
        has_overshot=jnp.array(False),
        relaxation=where(count >= 2, control.relaxation / 4, control.relaxation),
        num_steps=jnp.zeros_like(count),
        num_idle=jnp.zeros_like(count),
        num_restarts=count + 1,
    )


# Taking note of a point


def judge(control: Control, trial: Trial) -> Verdict:
    norm, is_finite = trial.norm, jnp.isfinite(trial.norm)
    is_start, is_plain = control.move == START, control.move == PLAIN
    is_bad = has_grown(trial) | has_leapt(control, trial)
    is_bad = (control.move >= EXTRAPOLATED) & (is_bad | has_left_domain(control, trial))
    is_bad_plain_step = is_plain & (swings_back(trial) | ~is_finite)
    lengthens = is_plain & is_timid(control, trial)
    is_kept = is_finite & ~is_bad & ~is_bad_plain_step
    is_record = (norm < _RECORD * control.record) & (trial.noise < control.record)
    is_peak = is_start | (control.first_norm == 0) | is_new_peak(control, trial)
    is_lost = ~is_start & (is_idle(control) | has_run_away(control))
    # A solve that only drifts goes on from where it is, since it may yet arrive.
    is_near = jnp.maximum(norm, 4 * trial.noise) <= 4 * control.record
    return Verdict(
        is_bad_extrapolation=is_bad,
        widens=widens(control, trial),
        overshoots=overshoots(control, trial),
        is_bad_plain_step=is_bad_plain_step,
        lengthens=lengthens,
        is_record=is_kept & (is_record | is_peak),
        is_peak=is_kept & is_peak,
        has_arrived=has_arrived(control, trial),
        is_lost=is_lost,
        goes_back=is_lost & (has_run_away(control) | ~is_near),
        is_best=is_start | (is_kept & is_record & (norm < control.first_norm)),
        voids_pairs=is_start | ~is_kept | lengthens | is_lost,
    )


def update(control: Control, trial: Trial, verdict: Verdict) -> Control:
    radius = where(verdict.widens, 4 * control.trust_radius, control.trust_radius)
    radius = where(verdict.overshoots, jnp.maximum(control.trust_radius / 2, 1), radius)
    relaxation = control.relaxation
    relaxation = where(verdict.lengthens, jnp.minimum(4 * relaxation, 1), relaxation)
    shorter = cancelling_share(trial) * control.relaxation
    miss = trial.norm / trial.last_norm - control.predicted
    miss = where(miss > 0, jnp.minimum(miss, 1), 0)
    level = jnp.maximum(trial.norm, ROUNDING * trial.noise)
    is_first = (control.move == START) | (control.first_norm == 0)
    starts_anew = verdict.is_rejected | (control.move == START)
    control = control._replace(
        move=where(verdict.goes_back, RESTART, control.move),
        length=(control.length + trial.stride - 1) * (trial.last_norm / trial.change),
        num_steps=where(starts_anew, 0, control.num_steps + trial.stride.astype("i4")),
        miss=where(control.predicted < 1, miss, control.miss),
        has_helped=(control.move == PLAIN) | (trial.norm < trial.last_norm),
        trust_radius=where(
            verdict.is_bad_extrapolation, shorter_radius(control), radius
        ),
        has_overshot=(control.has_overshot | verdict.overshoots) & ~verdict.is_record,
        relaxation=where(verdict.is_bad_plain_step, shorter, relaxation),
        first_norm=where(is_first & verdict.is_peak, level, control.first_norm),
        peak=where(verdict.is_peak, level, control.peak),
        record=where(verdict.is_record, trial.norm, control.record),
        num_idle=where(
            verdict.is_record | verdict.has_arrived, 0, control.num_idle + 1
        ),
    )
    return select(verdict.is_lost, restarted(control), control)


# Choosing the next move


def distrust(control: Control, ages: Array) -> Array:
    """Return each pair's ridge. Old pairs are exact on a linear map, else stale."""
    return power_of_two(_DISTRUST * jnp.square(control.miss * ages))


def needs_long_pair(control: Control, noise: Array) -> Array:
    """Near rounding, one step of a slow map makes a pair that is mostly noise.

    A pair that reaches back to the start still shows the slowest mode.
    """
    return (control.record < _FAINT * noise) & (control.relaxation == 1)


def is_well(control: Control) -> Array:
    """Whether plain steps may go untested. A cycle would hide among them."""
    has_stepped = (control.move > PLAIN) | (
        (control.move == PLAIN) & (control.num_steps > 0)
    )
    is_calm = (control.relaxation == 1) & (control.num_restarts == 0)
    return has_stepped & is_calm & (control.num_idle < _LULL) & ~control.turns_negative


def is_promising(control: Control, mix: Mix) -> Array:
    """Whether to mix at once. Otherwise plain steps renew the window first."""
    return ((mix.left < _PROMISING) | mix.suffices) & control.has_helped


def opposes(advance: Array) -> Array:
    """A mix whose step goes against the residual aims at a point that repels."""
    return advance < 0


def sees_saddle(step: tuple[Array, Array], last_move: tuple[Array, Array]) -> Array:
    """Whether g' - I has Ritz values of both signs on the mix's step and the last move.

    It turns the one into minus the residual, and the other into the residual's change.
    So their parts along those two give the projected matrix, up to positive factors.
    """
    diagonal, off_diagonal = -step[0] * last_move[1], -step[1] * last_move[0]
    margin = 0.01 * (jnp.abs(diagonal) + jnp.abs(off_diagonal))
    return diagonal - off_diagonal < -margin


def is_steady(mix: Mix) -> Array:
    """On a plateau the residual does not change, so there is no pair to mix."""
    return mix.left >= 1


def goes_forward(control: Control, mix: Mix, stable: bool | None) -> Array:
    """Follow the residual away from a point that repels, or if there is no pair."""
    prefers_stable = control.num_restarts < 2 if stable is None else stable
    repels = prefers_stable & mix.repels
    return mix.is_resolved & (repels | is_steady(mix))


# The fields that `choose` sets.
CHOICES = ("move", "length", "predicted", "num_steps", "turns_negative")


def choose(control: Control, mix: Mix, stable: bool | None) -> tuple[Control, Array]:
    """Set the next move. Also return the share of the mix in it, which may be zero."""
    is_due = control.num_steps >= _PERIOD
    is_due |= (control.num_steps > 0) & is_promising(control, mix)
    is_forward = is_due & goes_forward(control, mix, stable)
    mixes = is_due & ~is_forward & (mix.left < 1)
    time_scale = where(control.length > 1, control.length, 1)
    wanted, radius = where(is_forward, time_scale, mix.length), control.trust_radius
    share = where(wanted > radius, power_of_two(radius / wanted), 1)
    steps = where(is_forward, power_of_two(jnp.minimum(wanted, radius)), 1)
    share, kind = where(mixes, share, 0), where(wanted > radius, CLIPPED, EXTRAPOLATED)
    return control._replace(
        move=where(mixes | is_forward, kind, PLAIN),
        length=where(mixes, share * wanted, steps),
        predicted=where(mixes, 1 - share * (1 - mix.left), 1),
        num_steps=where(is_due, 0, control.num_steps),
        turns_negative=mixes & mix.turns_negative,
    ), share
