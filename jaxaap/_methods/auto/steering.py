"""The rules put together: `judge` a point, `update` the control, `choose` a move.

Each is a `jit`, so that all the solves in a process trace and batch it once.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg.vectors import power_of_two, ratio, select
from jaxaap._methods.auto import rules
from jaxaap._methods.auto.control import (
    BOLD,
    CAUTIOUS,
    CLIPPED,
    DIVERGENT,
    EXTRAPOLATED,
    FIRST_RADIUS,
    INDIFFERENT,
    PLAIN,
    RESTART,
    START,
    Control,
    Mix,
    Trial,
    Verdict,
)

_CAUTIOUS_RADIUS = 2
# The steps from one extrapolation to the next, unless the run is long.
_PERIOD = 2


def _restarted(control: Control, stable: bool | None) -> Control:
    """Begin the next attempt. They go round until plain steps lose their trust."""
    has_run_away, failed = rules.has_run_away(control), control.attempt
    failed = where(rules.blames_map(control), jnp.maximum(failed, CAUTIOUS), failed)
    diverges = has_run_away & (failed > BOLD)
    attempt = jnp.maximum(jnp.minimum(failed + 1, INDIFFERENT), failed)
    attempt = where(rules.has_tried_all(control), BOLD, attempt)
    attempt = where(diverges | rules.relaxes_in_vain(control), DIVERGENT, attempt)
    relaxation = where(diverges, control.relaxation / 16, control.relaxation)
    if not stable:
        relaxation = where(rules.reverses(attempt), -relaxation, relaxation)
    radius = jnp.full_like(relaxation, FIRST_RADIUS)
    return control._replace(
        trust_radius=where(attempt == CAUTIOUS, _CAUTIOUS_RADIUS, radius),
        has_overshot=jnp.array(False),
        relaxation=relaxation,
        num_steps=jnp.zeros_like(attempt),
        num_idle=jnp.zeros_like(attempt),
        attempt=attempt,
    )


@jax.jit
def judge(control: Control, trial: Trial) -> Verdict:
    norm, is_finite = trial.norm, jnp.isfinite(trial.norm)
    is_start, is_plain = control.move == START, control.move == PLAIN
    is_bad = rules.has_grown(trial) | rules.has_leapt(control, trial)
    is_bad = (control.move >= EXTRAPOLATED) & (
        is_bad | rules.has_left_domain(control, trial)
    )
    turns_forward = rules.refutes_reversal(control, trial)
    is_bad_plain_step = rules.swings_back(control, trial) | turns_forward
    is_bad_plain_step |= rules.is_wild(control, trial)
    is_bad_plain_step = is_plain & (is_bad_plain_step | ~is_finite)
    lengthens = is_plain & rules.is_timid(control, trial)
    is_kept = is_finite & ~is_bad & ~is_bad_plain_step
    is_record = norm < rules.RECORD * control.record
    is_record &= trial.noise < control.record
    is_peak = is_start | (control.first_norm == 0) | rules.is_new_peak(control, trial)
    is_lost = ~is_start & (rules.is_idle(control) | rules.has_run_away(control))
    # A solve that only drifts goes on from where it is, since it may yet arrive.
    is_near = jnp.maximum(norm, 4 * trial.noise) <= 4 * control.record
    return Verdict(
        is_bad_extrapolation=is_bad,
        widens=rules.widens(control, trial),
        overshoots=rules.overshoots(control, trial),
        is_bad_plain_step=is_bad_plain_step,
        turns_forward=turns_forward,
        lengthens=lengthens,
        is_record=is_kept & (is_record | is_peak),
        is_peak=is_kept & is_peak,
        has_arrived=rules.has_arrived(control, trial),
        is_lost=is_lost,
        goes_back=is_lost & (rules.has_run_away(control) | ~is_near),
        is_best=is_start | (is_kept & is_record & (norm < control.first_norm)),
        voids_pairs=is_start | ~is_kept | lengthens | is_lost,
    )


@jax.jit(static_argnames="stable")
def update(
    control: Control, trial: Trial, verdict: Verdict, stable: bool | None
) -> Control:
    radius = where(verdict.widens, 4 * control.trust_radius, control.trust_radius)
    radius = where(verdict.overshoots, jnp.maximum(control.trust_radius / 2, 1), radius)
    relaxation = control.relaxation
    relaxation = where(verdict.lengthens, jnp.clip(4 * relaxation, -1, 1), relaxation)
    shorter = rules.cancelling_share(trial) * control.relaxation
    shorter = where(verdict.turns_forward, -shorter, shorter)
    miss = ratio(trial.norm, trial.last_norm) - control.predicted
    miss = where(miss > 0, jnp.minimum(miss, 1), 0)
    level = jnp.maximum(trial.norm, rules.ROUNDING * trial.noise)
    is_first = (control.move == START) | (control.first_norm == 0)
    starts_anew = verdict.is_rejected | (control.move == START)
    is_bold = (control.move > PLAIN) | (trial.stride > 1)
    control = control._replace(
        move=where(verdict.goes_back, RESTART, control.move),
        length=rules.time_scale(control, trial),
        num_steps=where(starts_anew, 0, control.num_steps + trial.stride.astype("i4")),
        miss=where(control.predicted < 1, miss, control.miss),
        has_extrapolated=control.has_extrapolated | (is_bold & ~verdict.is_rejected),
        has_helped=(control.move == PLAIN) | (trial.norm < trial.last_norm),
        trust_radius=where(
            verdict.is_bad_extrapolation, rules.shorter_radius(control), radius
        ),
        has_overshot=(control.has_overshot | verdict.overshoots) & ~verdict.is_record,
        relaxation=where(verdict.is_bad_plain_step, shorter, relaxation),
        first_norm=where(is_first & verdict.is_peak, level, control.first_norm),
        peak=where(verdict.is_peak, level, control.peak),
        record=where(verdict.is_record, trial.norm, control.record),
        num_idle=where(
            verdict.is_record | verdict.has_arrived, 0, control.num_idle + 1
        ),
        attempt=where(verdict.turns_forward, CAUTIOUS, control.attempt),
    )
    return select(verdict.is_lost, _restarted(control, stable), control)


def _goes_forward(control: Control, mix: Mix, stable: bool | None) -> Array:
    """Follow the residual away from a point that repels, or if there is no pair."""
    prefers_stable = control.attempt < INDIFFERENT if stable is None else stable
    repels = prefers_stable & mix.repels
    return mix.is_resolved & (repels | rules.is_steady(mix))


# The fields that `choose` sets.
CHOICES = ("move", "length", "predicted", "num_steps", "turns_negative")


@jax.jit(static_argnames="stable")
def choose(control: Control, mix: Mix, stable: bool | None) -> tuple[Control, Array]:
    """Set the next move. Also return the share of the mix in it, which may be zero."""
    is_due = control.num_steps >= where(rules.is_long_run(mix), _PERIOD + 1, _PERIOD)
    is_urgent = rules.is_promising(control, mix) | ~rules.trusts_plain_steps(control)
    is_due |= (control.num_steps > 0) & is_urgent
    is_forward = is_due & _goes_forward(control, mix, stable)
    mixes = is_due & ~is_forward & (mix.left < 1)
    time_scale = where(control.length > 1, control.length, 1)
    wanted, radius = where(is_forward, time_scale, mix.length), control.trust_radius
    share = where(wanted > radius, power_of_two(ratio(radius, wanted)), 1)
    steps = where(is_forward, power_of_two(jnp.minimum(wanted, radius)), 1)
    share, kind = where(mixes, share, 0), where(wanted > radius, CLIPPED, EXTRAPOLATED)
    # A forward step of length one is a plain step, and is judged as one.
    leaps = is_forward & ((steps > 1) | (wanted > radius))
    return control._replace(
        move=where(mixes | leaps, kind, PLAIN),
        length=where(mixes, share * mix.length, steps),
        predicted=where(mixes, 1 - share * (1 - mix.left), 1),
        num_steps=where(is_due, 0, control.num_steps),
        turns_negative=mixes & mix.turns_negative,
    ), share
