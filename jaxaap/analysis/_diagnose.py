"""The measurements behind a diagnosis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxaap
from jaxaap._jax.precision import with_exact_products
from jaxaap.analysis._coordinates import Map, PyTree, check_size, flatten, linearize
from jaxaap.analysis._dense import (
    arnoldi,
    matmul,
    norm,
    pseudoinverse,
    ratio,
    singular_values,
)
from jaxaap.analysis._multisecant import secant_matrices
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
