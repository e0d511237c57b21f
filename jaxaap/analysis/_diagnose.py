"""A diagnosis: its measurements, and its report in words."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxaap
from jaxaap._checks import check_map, check_size
from jaxaap._jax.functions import with_arrays_apart
from jaxaap._jax.jaxprs import is_traced
from jaxaap._jax.rewrites import with_exact_products
from jaxaap._linalg.space import PyTree
from jaxaap.analysis._dense import (
    Map,
    arnoldi,
    flatten,
    linearize,
    matmul,
    norm,
    pseudoinverse,
    ratio,
    singular_values,
)
from jaxaap.analysis._gmres import secant_matrices
from jaxaap.analysis._spectrum import Spectrum, spectrum

# Rules of thumb. They choose the wording of the advice, and affect no number.
_NEAR_ROUNDING = 100  # in units of the rounding level
_ILL_CONDITIONED = 100
_NEARLY_SINGULAR = 1e6
_EXPANSIVE = 1.001
_NEUTRAL = 1e-6  # the most that a real part of 1 may be off, in float64
_GAINS_DIFFER = 1.5  # as a factor
_NEGLIGIBLE_GAIN = 1e-3
_MOSTLY_ROUNDING = 0.1


class Diagnosis(NamedTuple):
    r"""The result of `diagnose`. Print it for a report.

    The fields after `sizes` have one entry for each size.

    Attributes:
        residual_norm: $\|g(x) - x\|$.
        rounding_level: $\varepsilon \|x\|$, the least error in a computed residual.
        spectrum: Estimates for the Jacobian.
        sizes: The values of $m$.
        gain: AAP's gain $\theta_t$: the predicted reduction of the residual.
        newton_gain: The gain with exact Jacobian actions.
        reduction: The reduction that one AAP step really makes.
        secant_condition: The condition number of $S_t$.
        rounding_share: `rounding_level` over the least singular value of $Y_t$. Near
            or above 1, some column of the history adds nothing but rounding.
    """

    residual_norm: Array
    rounding_level: Array
    spectrum: Spectrum
    sizes: Array
    gain: Array
    newton_gain: Array
    reduction: Array
    secant_condition: Array
    rounding_share: Array

    @property
    def advice(self) -> list[str]:
        """What the numbers suggest, the most fundamental finding first."""
        return list(_advise(jax.device_get(self)))

    def __str__(self) -> str:
        if is_traced(self.residual_norm) or np.ndim(self.residual_norm):
            return repr(self)
        bullets = [
            textwrap.fill(text, 80, initial_indent="- ", subsequent_indent="  ")
            for text in self.advice
        ]
        return "\n".join([*_tabulate(jax.device_get(self)), "", *bullets])


def _tabulate(d: Any) -> Iterator[str]:
    definite = " (symmetric, definite)" if d.spectrum.is_definite else ""
    yield f"residual norm       {d.residual_norm:.3g}"
    yield f"contraction factor  {d.spectrum.contraction:.5g}"
    yield f"spectral radius     {abs(d.spectrum.eigenvalues[0]):.5g}"
    yield f"largest real part   {d.spectrum.eigenvalues.real.max():.5g}"
    yield f"condition of I - g' {d.spectrum.condition:.4g}{definite}"
    yield ""
    yield "  m   AAP gain  Newton-GMRES gain  reduction  per evaluation   cond(S)"
    rates = _rates(d)
    for i, m in enumerate(d.sizes):
        yield (
            f"{m:>3}{d.gain[i]:>11.3g}{d.newton_gain[i]:>19.3g}{d.reduction[i]:>11.3g}"
            f"{rates[i]:>16.4g}{d.secant_condition[i]:>10.1e}"
        )


def _rates(d: Any) -> np.ndarray:
    """The reduction per evaluation of g."""
    return d.reduction ** (1 / (d.sizes + 1))


def _advise(d: Any) -> Iterator[str]:
    if not np.isfinite(d.residual_norm):
        yield "g(x) - x is not finite. Check x, and the domain of g."
        return
    if _repels(d.spectrum):
        yield (
            "x repels: dg/dx has an eigenvalue with the real part "
            f"{d.spectrum.eigenvalues.real.max():.7g}, above 1, so plain iteration "
            "moves away from a fixed point here, however it is damped. The default "
            "method, Auto(), prefers a stable fixed point, and Auto(stable=True) never "
            "falls back on another; start them off this one. If it is the one that "
            "you want, use Auto(stable=False) or find_root."
        )
    if d.residual_norm <= _NEAR_ROUNDING * d.rounding_level:
        yield (
            "x is a fixed point up to rounding, so the gains mean little. For more "
            "accuracy use a wider dtype; to study the rate, pass an earlier point."
        )
    else:
        yield from _advise_on_map(d.spectrum)
        yield from _advise_on_history(d)
        yield from _advise_on_step(d)


def _repels(spectrum: Any) -> bool:
    # A family of fixed points has an eigenvalue of 1, which rounding may raise.
    margin = max(_NEUTRAL, np.finfo(spectrum.eigenvalues.dtype).eps ** 0.5)
    return spectrum.eigenvalues.real.max() > 1 + margin


def _advise_on_map(spectrum: Any) -> Iterator[str]:
    if not np.isfinite(spectrum.contraction):
        yield "g has no finite derivative at x. Diagnose at a nearby point."
        return
    gaps = 1 - spectrum.eigenvalues
    diverges = abs(spectrum.eigenvalues[0]) > _EXPANSIVE
    if diverges and (gaps.real > 0).all():
        # Half of the largest weight that keeps every eigenvalue in the unit disc.
        weight = np.min(gaps.real / abs(gaps) ** 2)
        yield (
            "Picard iteration diverges here, and so do the sweeps. The default method "
            "relaxes such a map by itself. For another method, the map "
            f"x + {weight:.2g} * (g(x) - x) has the same fixed points and converges."
        )
    elif diverges:
        yield (
            "Picard iteration diverges here, and no damping cures that. Use the "
            "default method, a small m, or NewtonGMRES, which takes no Picard steps."
        )
    elif spectrum.contraction > _EXPANSIVE and not _repels(spectrum):
        yield (
            "g is stable but stretches some directions, so residuals can grow before "
            "they fall. If the unknowns differ in size, pass scale= to solve."
        )
    if spectrum.condition > _NEARLY_SINGULAR:
        yield (
            "I - g' is nearly singular. The fixed point may not be unique or may not "
            "exist, and a small residual does not imply a small error."
        )
    elif spectrum.condition > _ILL_CONDITIONED:
        yield (
            "I - g' is ill-conditioned, which limits every short history. Keep history "
            "across sweeps (the default method, or AAP with a window), or "
            "precondition g."
        )


def _advise_on_history(d: Any) -> Iterator[str]:
    smaller, larger = np.sort([d.gain, d.newton_gain], 0)
    differs = larger > _GAINS_DIFFER * smaller + _NEGLIGIBLE_GAIN
    if not differs.any():
        return
    first = differs.argmax()
    finding = f"At m = {d.sizes[first]} AAP's gain is not Newton-GMRES's, because"
    if d.rounding_share[first] > _MOSTLY_ROUNDING:
        yield (
            f"{finding} the Picard steps are dependent up to rounding. Use a smaller "
            "m, a wider dtype, or NewtonGMRES."
        )
    else:
        yield (
            f"{finding} g is too nonlinear over the sweep. This fades as the residual "
            "falls; until then a longer sweep is of little use."
        )


def _advise_on_step(d: Any) -> Iterator[str]:
    if not np.isfinite(d.reduction).all():
        yield (
            "A step leaves the domain of g. Pass project=, or use the default method, "
            "which backs off."
        )
    elif (d.reduction > 1).any():
        yield (
            f"At m = {d.sizes[(d.reduction > 1).argmax()]} the step raises the "
            "residual. If that persists, use safeguard=True or the default method."
        )
    rates = _rates(d)
    if (rates < 1).any():
        best = np.nanargmin(rates)
        yield (
            f"Of the sizes tried, m = {d.sizes[best]} does best here: each evaluation "
            f"multiplies the residual by {rates[best]:.4g}."
        )


def diagnose(
    g: Map,
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    sizes: Sequence[int] = (1, 3, 5, 8),
    num_probes: int = 60,
) -> Diagnosis:
    """Measure how AAP fares at `x`; print the result for a report with advice.

    Everything is local. To learn why a solve is slow, pass the point where it gave up:
    the first steps from a cold start nearly always look good. Pass a solution to learn
    whether it repels. Each call compiles; to examine many points, wrap it in `jax.jit`.

    Args:
        g: The map. It must be differentiable in both modes.
        x: The point to examine.
        args: Further arguments of `g`.
        sizes: The values of `m` to try.
        num_probes: As in `spectrum`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxaap import analysis
        >>> g = lambda x: 1 - jnp.linspace(0.0, 3.0, 20) * x
        >>> diagnosis = analysis.diagnose(g, jnp.zeros(20), sizes=[2])
        >>> print(diagnosis.advice[0])  # doctest: +ELLIPSIS
        Picard iteration diverges here... x + 0.25 * (g(x) - x)...
    """
    if not len(sizes):
        raise ValueError("sizes must hold at least one value of m.")
    for m in sizes:
        check_size(m, "each of sizes")

    check_map(g, args)
    # One compilation is much quicker than many small ones.
    measure = lambda x, *args: _measure(g, x, args, sorted(set(sizes)), num_probes)
    call, arrays = with_arrays_apart(measure, args)
    return jax.jit(call)(arrays, x)


def _measure(
    g: Map, x: PyTree, args: tuple[Any, ...], sizes: list[int], num_probes: int
) -> Diagnosis:
    longest = jaxaap.picard_sweep(g, x, sizes[-1], args)
    s, y = secant_matrices(longest)
    start = norm(s[:, 0])
    leaves = jax.tree.leaves(longest.iterates)
    noise = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves) * norm(flatten(x))
    model = linearize(g, x, args)
    _, hessenberg = arnoldi(model.residual_jacobian, model.residual, sizes[-1])

    exact_g = with_exact_products(lambda x: g(x, *args))

    # Shorter sweeps are padded to the longest, so that all share one compiled trial.
    def trial(m: Array) -> dict[str, Array]:
        points = jnp.minimum(jnp.arange(sizes[-1] + 1), m)
        mixed, info = jaxaap.aa_mix(jax.tree.map(lambda leaf: leaf[points], longest))
        leading = lambda matrix: jnp.where(points[None, :-1] < m, matrix, 0)
        s_values, y_values = singular_values(leading(s)), singular_values(leading(y))
        krylov = leading(hessenberg)
        unexplained = matmul(krylov, pseudoinverse(krylov)[:, 0]).at[0].add(-1)
        return {
            "gain": info.gain,
            "newton_gain": jnp.where(start == 0, 0, norm(unexplained)),
            "reduction": ratio(norm(flatten(exact_g(mixed)) - flatten(mixed)), start),
            "secant_condition": 1 / ratio(s_values[m - 1], s_values[0]),
            "rounding_share": ratio(noise, y_values[m - 1]),
        }

    return Diagnosis(
        residual_norm=start,
        rounding_level=noise,
        spectrum=spectrum(g, x, args, num_probes=num_probes),
        sizes=jnp.array(sizes),
        **jax.lax.map(trial, jnp.array(sizes)),
    )
