"""The four rules of `Auto`, which see only numbers and decide once for each sweep.

Lengths count plain steps, so a radius of one is plain iteration. Every number that
shapes a step is a power of two. It is then locally constant, and derivatives through
the steps are exact though the rules are not differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxaap._jax.xla import where
from jaxaap._linalg.rounding import SUM_ROUNDING
from jaxaap._linalg.vectors import power_of_two, ratio, select
from jaxaap._methods.safeguard import GROWTH

# The phases follow each other in this order, until `ONLY_PLAIN`, which never ends.
PREFERS_STABLE, PLAIN, ANY_POINT, ONLY_PLAIN = map(np.int32, range(4))
# The first mix may stand for this many plain steps.
FIRST_RADIUS = 32.0
# In so many sweeps the residual must fall to this fraction, or the next phase begins.
_PATIENCE, _PROGRESS = 80, 0.8
# After so many of them, every step is tested: a cycle could hide in a stride.
_STRIDE_PATIENCE = 16
# The iteration has diverged once the residual is this many times max(first, 1).
_DIVERGENCE = 1e12
# A plain step that has to be shorter than this has no finite image at all.
_LEAST_STEP = 2.0**-100
# A mix that predicts this reduction is followed by a sweep of one, if the plan allows.
_SHORT_SWEEP_GAIN = 0.1


class Control(NamedTuple):
    """The state of the rules. Its names enter the mark of stored states."""

    radius: Array
    relaxation: Array
    """The w of a plain step, x + w f."""
    length: Array
    """The length of the last mix, or zero if a plain step led to this sweep."""
    first: Array
    """The residual norm at the start."""
    kept: Array
    """The residual norm at the end of the last sweep that was kept."""
    peak: Array
    record: Array
    """The residual norm when it last made progress, or rose to twice its peak."""
    num_idle: Array
    """The sweeps since then."""
    phase: Array
    period: Array
    """The most evaluations for the next sweep."""
    may_stride: Array

    @classmethod
    def start(cls, dtype: jnp.dtype, phase: ArrayLike) -> "Control":
        numbers = (jnp.asarray(u, dtype) for u in (FIRST_RADIUS, 1, 0, 0, 0, 0, 0))
        counts = (jnp.asarray(u, jnp.int32) for u in (0, phase, 1))
        return cls._make([*numbers, *counts, jnp.array(False)])


class Norms(NamedTuple):
    """The norms of a sweep, all in the norm of the mix and in one unit."""

    new: Array
    """The residual at its last point."""
    before: Array
    """That at the point before."""
    old: Array
    """That at the end of the sweep before."""
    change: Array
    """The difference between the first two of these residuals."""
    span: Array
    """The difference between the first and the third."""
    rounding: Array


class Decision(NamedTuple):
    is_kept: Array
    """Otherwise the next sweep starts where the last one that was kept ended."""
    has_diverged: Array
    """Then it starts where the first did."""
    may_mix: Array


@jax.jit(static_argnames="is_linear")
def review(
    c: Control, n: Norms, num_pairs: Array, norm: Array, noise: Array, is_linear: bool
) -> tuple[Control, Decision]:
    """Keep or reject a sweep, whose last residual has this Euclidean `norm`.

    `noise` is eps * norm(x). A linear map needs neither a trust region nor phases.
    """
    is_finite, has_pair, has_mixed = jnp.isfinite(norm), num_pairs > 0, c.length > 0
    is_plain = (c.phase == PLAIN) | (c.phase == ONLY_PLAIN)

    # 1. The trust radius. A sweep that ends far worse than it began is rejected.
    rejects_mix, radius = jnp.array(False), jnp.full_like(norm, jnp.inf)
    if not is_linear:
        is_bounded = is_finite & (n.new <= jnp.maximum(GROWTH * n.old, n.rounding))
        rejects_mix = has_mixed & ~is_bounded
        overshoots = has_mixed & (n.new > 0.95 * n.old) & (n.span > n.old)
        is_at_radius = (2 * c.length > c.radius) & (jnp.minimum(n.new, n.span) < n.old)
        radius = where(is_at_radius, 2 * c.radius, c.radius)
        radius = where(overshoots, c.length / 4, radius)
        radius = jnp.maximum(where(rejects_mix, c.length / 8, radius), 1)

    # 2. The relaxation. Growing oscillations and overflows shorten the plain steps.
    oscillates = (n.new > jnp.maximum(n.before, n.rounding)) & (
        n.change > 2.2 * n.before
    )
    # Beside a far larger residual, rounding hides whether the two are opposed.
    oscillates &= n.change > (1 - SUM_ROUNDING * jnp.finfo(norm.dtype).eps) * n.new
    oscillates &= (num_pairs > has_mixed.astype(num_pairs.dtype)) & ~is_plain
    rejects_step = has_pair & ~rejects_mix & (oscillates | ~is_finite)
    is_kept = is_finite & ~rejects_mix & ~rejects_step
    cancelling = jnp.clip(power_of_two(ratio(n.before, n.change)), 2.0**-13, 0.5)
    is_short = is_kept & has_pair & (16 * n.change < n.new)
    factor = where(is_short, 4, jnp.ones_like(norm))
    factor = where(rejects_step, where(is_finite, cancelling, 1 / 16), factor)

    # 3. The phases. If mixing leads nowhere, iterate plainly; then take any point.
    level = jnp.maximum(norm, noise)
    first = where(is_kept & (c.first == 0), level, c.first)
    is_peak = is_kept & (level > 2 * c.peak)
    is_progress = is_peak | (is_kept & (level < _PROGRESS * c.record))
    # At rounding level the phase stays, unless growth of x has raised that level.
    is_solved = (norm <= SUM_ROUNDING * noise) & (4 * noise <= c.peak)
    may_change = (c.phase != ONLY_PLAIN) & (not is_linear)
    has_stagnated = may_change & (c.num_idle > _PATIENCE)
    has_diverged = may_change & is_kept & (level / _DIVERGENCE > jnp.maximum(first, 1))
    factor = where(has_diverged & (c.phase == ANY_POINT), 1 / 4, factor)
    phase = where(c.phase == ANY_POINT, PREFERS_STABLE, c.phase + 1)
    phase = where(has_diverged, ANY_POINT, where(has_stagnated, phase, c.phase))
    relaxation = where(has_stagnated, 1, jnp.minimum(factor * c.relaxation, 1))
    num_idle = where(
        is_progress | has_stagnated | is_solved | ~may_change, 0, c.num_idle + 1
    )

    is_kept &= ~has_diverged
    contracts = has_pair & (n.new <= n.before) & (num_idle < _STRIDE_PATIENCE)
    control = c._replace(
        radius=where(has_diverged | has_stagnated, FIRST_RADIUS, radius),
        relaxation=relaxation,
        first=first,
        kept=where(is_kept, level, c.kept),
        peak=where(has_diverged, 0, where(is_peak, level, c.peak)),
        record=where(is_progress, level, c.record),
        num_idle=num_idle,
        phase=phase,
        may_stride=is_kept & contracts & (relaxation == 1),
    )
    # The pairs hold relaxed images, and so lapse with the relaxation.
    may_mix = is_kept & has_pair & (relaxation == c.relaxation)
    return control, Decision(is_kept, has_diverged, may_mix & ~is_plain)


class Mix(NamedTuple):
    """What is known of a mix before it is taken."""

    length: Array
    reduction: Array
    """The predicted residual norm, over the present one."""
    opposes: Array
    """Whether its step goes against the residual."""
    newest_weight: Array
    """The paper's alpha for the newest point."""
    has_pair: Array


@jax.jit(static_argnames=("stable", "period"))
def choose(
    c: Control, n: Norms, mix: Mix, may_mix: Array, stable: bool | None, period: int
) -> tuple[Control, Array, Array]:
    """Return the control, and the next step: a fraction of the mix, or else of f.

    4. Stable points. On a linear map the weights are the coefficients of a polynomial p
    with p(1) = 1, whose roots estimate eigenvalues of dg/dx. Its leading coefficient is
    negative just when an odd number of real roots lie above one. Such a mix aims at a
    point that repels, as does one that opposes the residual. The step then follows the
    residual for as long as that takes to change by its own length.
    """
    prefers_stable = c.phase == PREFERS_STABLE if stable is None else stable
    repels = prefers_stable & (mix.opposes | (mix.newest_weight < 0))
    goes_forward = may_mix & (repels | ~mix.has_pair) & (n.new > n.rounding)
    mixes = may_mix & mix.has_pair & ~goes_forward & (mix.length < jnp.inf)
    time_scale = jnp.maximum(ratio(n.before, n.change), 1)
    steps = where(goes_forward, power_of_two(jnp.fmin(time_scale, c.radius)), 1)
    fraction = where(
        mixes, power_of_two(jnp.minimum(ratio(c.radius, mix.length), 1)), 0
    )
    is_efficient = (
        (fraction == 1) & (mix.reduction < _SHORT_SWEEP_GAIN) & (n.new < n.old)
    )
    length = where(mixes, fraction * mix.length, where(goes_forward, steps, 0))
    most = where(is_efficient & (period == 2), 1, jnp.int32(period))
    return c._replace(length=length, period=most), fraction, steps * c.relaxation


def is_stuck(c: Control) -> Array:
    """A huge residual, as of an exponential, needs steps that are as much shorter."""
    return c.relaxation * jnp.maximum(c.first, 1) < _LEAST_STEP


def retracted(c: Control) -> Control:
    """Take back an extrapolation that has raised the objective."""
    return c._replace(radius=jnp.maximum(c.length / 8, 1), length=0 * c.length)


def restarted_if_new(c: Control, norm: Array, before: Array, noise: Array) -> Control:
    """Start afresh if a point that is evaluated again shows the map to be new."""
    is_new = (before == 0) & (norm > SUM_ROUNDING * jnp.maximum(c.kept, noise))
    return select(
        is_new & (norm < jnp.inf), Control.start(norm.dtype, PREFERS_STABLE), c
    )
