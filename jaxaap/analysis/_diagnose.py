"""The measurements behind a diagnosis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxaap
from jaxaap.analysis._coordinates import Map, PyTree, check_size, flatten
from jaxaap.analysis._dense import norm, ratio, singular_values
from jaxaap.analysis._multisecant import secant_conditions, secant_matrices
from jaxaap.analysis._newton import newton_gmres
from jaxaap.analysis._report import Diagnosis
from jaxaap.analysis._spectrum import spectrum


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
    the first steps from a cold start nearly always look good.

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

    # One compilation is much quicker than many small ones. Arrays go in as arguments,
    # so that large data is not copied into the program; the rest may be untraceable.
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: a for i, a in enumerate(leaves) if isinstance(a, Array | np.ndarray)}

    @jax.jit
    def measure(x: PyTree, arrays: dict[int, Array]) -> Diagnosis:
        traced = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
        args = jax.tree.unflatten(structure, traced)
        return _measure(g, x, args, sorted(set(sizes)), num_probes)

    return measure(x, arrays)


def _measure(
    g: Map, x: PyTree, args: tuple[Any, ...], sizes: list[int], num_probes: int
) -> Diagnosis:
    def residual_norm(point: PyTree) -> Array:
        return norm(flatten(g(point, *args)) - flatten(point))

    longest = jaxaap.picard_sweep(g, x, sizes[-1], args)
    start = residual_norm(jax.tree.map(lambda leaf: leaf[0], longest.iterates))
    leaves = jax.tree.leaves(longest.iterates)
    noise = max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves) * norm(flatten(x))

    def trial(m: int) -> dict[str, Array]:
        sweep = jax.tree.map(lambda leaf: leaf[: m + 1], longest)
        mixed, info = jaxaap.aa_mix(sweep)
        return {
            "gain": info.gain,
            "newton_gain": newton_gmres(g, x, m, args).gain,
            "reduction": ratio(residual_norm(mixed), start),
            "secant_condition": secant_conditions(sweep)[0],
            "rounding_share": ratio(
                noise, singular_values(secant_matrices(sweep)[1])[-1]
            ),
        }

    columns = jax.tree.map(lambda *rows: jnp.stack(rows), *map(trial, sizes))
    return Diagnosis(
        residual_norm=start,
        rounding_level=noise,
        spectrum=spectrum(g, x, args, num_probes=num_probes),
        sizes=jnp.array(sizes),
        **columns,
    )
