"""The rules of `Auto`: a trust region, a relaxation, a forward step, and restarts.

They see only numbers, and never a vector. Lengths count plain steps, so a radius of
one is plain iteration. Every number that shapes a step is a power of two, which keeps
derivatives through the steps exact though the rules are not differentiated.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.scalars import where
from jaxaap._linalg.vectors import normaliser, power_of_two, ratio
from jaxaap._methods.auto.control import (
    BOLD,
    CLIPPED,
    DIVERGENT,
    EXTRAPOLATED,
    INDIFFERENT,
    PLAIN,
    Control,
    Mix,
    Trial,
)
from jaxaap._methods.safeguard import GROWTH

# Shares of the residual that a mix may leave.
_PROMISING, _CLEAR = 0.1, 0.3
# A record is at most this share of the one before.
RECORD = 0.95
# The turns without a record before the radius shrinks, strides end, and it restarts.
_GRACE, _LULL, _PATIENCE = 6, 16, 200
_RELAXED_PATIENCE = 60
_RUNAWAY = 1e12
_DISTRUST = 1e-3
# The pairs after which a solve counts as a slow one.
_LONG_RUN = 40
_LEAST_STEP = 2.0**-100
# A residual below this, in units of eps * norm(x), may be mere rounding.
ROUNDING, _FAINT = 8, 256


def trusts_plain_steps(control: Control) -> Array:
    """Steps that run away are no model to fall back on, and would undo each mix."""
    return control.attempt != DIVERGENT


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

    So a mix that turns an entry negative must keep its promise, and a whole one must
    make a clear gain.
    """
    most = where(control.move == CLIPPED, 1, jnp.full_like(trial.norm, _CLEAR))
    promised = jnp.minimum(control.predicted + _PROMISING, most) * trial.last_norm
    has_missed = control.turns_negative & (trial.norm >= promised)
    return has_missed & trusts_plain_steps(control)


def widens(control: Control, trial: Trial) -> Array:
    """Whether the radius has held a good step back."""
    is_good = jnp.minimum(trial.norm, trial.change) < trial.last_norm
    return (control.move == CLIPPED) & is_good & ~control.has_overshot


def overshoots(control: Control, trial: Trial) -> Array:
    """Whether extrapolations swing about in vain.

    The radius then stays narrow until the next record. That rules out cycles, and
    leaves plain iteration as the worst case.
    """
    is_vain = (control.num_idle >= _GRACE) & (trial.norm >= RECORD * trial.last_norm)
    is_vain &= trusts_plain_steps(control)
    return (control.move >= EXTRAPOLATED) & is_vain & (trial.change > trial.last_norm)


def shorter_radius(control: Control) -> Array:
    """After a bad extrapolation, trust only a much shorter one."""
    return jnp.maximum(control.length / 8, 1)


# The relaxation


def swings_back(control: Control, trial: Trial) -> Array:
    """Growth alone may be the way to a stable point. A swing back is not.

    Mixing copes with a mild one, unless it has stopped making records.
    """
    norm, last, change = (normaliser(trial.last_norm) * u for u in trial[:3])
    swing = where(control.num_idle < _GRACE, 2, jnp.ones_like(norm))
    # By the law of cosines, the product of the two residuals is below -swing last^2.
    is_opposed = ~((change - norm) * (change + norm) <= (2 * swing + 1) * last * last)
    # Beside a far larger residual, rounding hides the sign. Earlier swings tell it.
    is_hidden = ROUNDING * jnp.finfo(norm.dtype).eps * norm > last
    is_opposed |= is_hidden & (control.relaxation < 1)
    least = jnp.maximum(trial.last_norm, ROUNDING * trial.last_noise)
    return is_opposed & (trial.norm > least)


def is_wild(control: Control, trial: Trial) -> Array:
    """Where plain steps lead to no stable point, they may grow no more than a mix."""
    return has_grown(trial) & ~trusts_plain_steps(control)


def cancelling_share(trial: Trial) -> Array:
    """Return the share of a bad plain step that should cancel the residual."""
    share = power_of_two(ratio(trial.last_norm, trial.change))
    share = jnp.minimum(jnp.maximum(share, 2.0**-13), 0.5)
    return where(jnp.isfinite(trial.norm), share, 1 / 16)


def is_timid(control: Control, trial: Trial) -> Array:
    """Whether a relaxed step has hardly changed the residual."""
    return (abs(control.relaxation) < 1) & (16 * trial.change < trial.norm)


def is_stuck(control: Control) -> Array:
    """A huge residual, as of an exponential, needs steps that are as much shorter."""
    step = abs(control.relaxation) * jnp.maximum(control.first_norm, 1)
    return step < _LEAST_STEP


# Restarts


def is_new_peak(control: Control, trial: Trial) -> Array:
    """On the way from a point that repels, the residual grows. That is progress."""
    return trial.norm > 2 * control.peak


def has_arrived(control: Control, trial: Trial) -> Array:
    """Rounding leaves nothing to gain, unless x has grown so far that it hides all."""
    return (trial.norm <= ROUNDING * trial.noise) & (4 * trial.noise <= control.peak)


def has_new_map(control: Control, trial: Trial, is_same_point: Array) -> Array:
    """A caller may change its map, or mend one that failed for long.

    Steps would then shrink for ever, from a point whose residual is stale.
    """
    least = jnp.maximum(trial.last_norm, ROUNDING * trial.last_noise)
    has_changed = (is_same_point & (trial.norm > least)) | is_stuck(control)
    return has_changed & jnp.isfinite(trial.norm)


def is_idle(control: Control) -> Array:
    """Plain steps earn a long wait only if they need no relaxing."""
    is_whole = control.relaxation == 1
    return control.num_idle > where(is_whole, np.int32(_PATIENCE), _RELAXED_PATIENCE)


def has_run_away(control: Control) -> Array:
    return control.peak * (1 / _RUNAWAY) > control.first_norm


def blames_map(control: Control) -> Array:
    """Whether all steps were plain, tested and whole, so caution would repeat them."""
    return ~control.has_extrapolated & (control.relaxation == 1)


def has_tried_all(control: Control) -> Array:
    """On a plateau, mixes with no preference undo the plain steps that would cross."""
    return control.attempt == INDIFFERENT


def relaxes_in_vain(control: Control) -> Array:
    """Whole steps stay trusted, since they may be a slow iteration that works."""
    return (control.attempt == INDIFFERENT) & (control.relaxation < 1)


def reverses(attempt: Array) -> Array:
    """What repels plain steps attracts reversed ones, past any dip of the residual."""
    return attempt == DIVERGENT


def refutes_reversal(control: Control, trial: Trial) -> Array:
    """If reversed steps raise the residual too, the first ones were only too long."""
    has_risen = trial.norm > jnp.maximum(trial.last_norm, trial.change)
    is_first = (control.move == PLAIN) & ~control.has_extrapolated
    return (control.relaxation < 0) & is_first & has_risen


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
    is_calm = (control.relaxation == 1) & (control.attempt == BOLD)
    is_calm &= (control.num_idle < _LULL) & (control.miss < 0.5)
    return has_stepped & is_calm & ~control.turns_negative


def is_long_run(mix: Mix) -> Array:
    """Mixing at every second step can crawl, as on Jacobi sweeps. So wait one more."""
    return mix.num_pairs > _LONG_RUN


def is_promising(control: Control, mix: Mix) -> Array:
    """Whether to mix at once. Otherwise plain steps renew the window first."""
    return ((mix.left < _PROMISING) | mix.suffices) & control.has_helped


def time_scale(control: Control, trial: Trial) -> Array:
    """Return how long a move may be before the residual changes by its own length.

    The stride's steps do not count. A front that travels changes it no more in many
    steps than in one, and a leap of that many would magnify the front.
    """
    return control.length * ratio(trial.last_norm, trial.change)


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
