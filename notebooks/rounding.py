"""Controls that tell rounding from the other errors of a sweep.

Storing a Picard point costs an error of about `eps * norm(x)`, however small the steps
have become. The maps here keep or remove that error, and keep or remove the curvature.
"""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxaap
from jaxaap import analysis


def centred_run(problem, m, num_steps):
    """AAP(m) with each sweep in coordinates centred on its start: x_t and residuals."""
    g, x, args = problem
    points, norms = [], []
    for _ in range(num_steps):
        points.append(x)
        step, info = _centred_step(g, x, m, args)
        norms.append(info.residual_norm)
        x = x + step
    return np.array(points), np.array(norms)


def control_gains(problem, points, m):
    """The gain of AAP(m) at each point, with one source of error taken away."""
    g, _, args = problem
    centred = [_centred_step(g, x, m, args)[1].gain for x in points]
    linear = lambda x: jaxaap.aap_step(_linearised(g, x, args), x, m)[1].gain
    exact = [_exact_gain(jaxaap.picard_sweep(g, x, m, args)) for x in points]
    return {
        "exact least squares": np.array(exact),
        "linearised map": jax.lax.map(linear, points),
        "centred coordinates": np.array(centred),
    }


def singular_values_of_y(problem, points, m):
    g, _, args = problem
    sweeps = (jaxaap.picard_sweep(g, x, m, args) for x in points)
    return np.linalg.svdvals([analysis.secant_matrices(sweep)[1] for sweep in sweeps])


@partial(jax.jit, static_argnames=("g", "m"))
def _centred_step(g, x, m, args):
    return jaxaap.aap_step(_recentred(g, x, args), jnp.zeros_like(x), m)


def _recentred(g, x, args):
    """The map `step -> g(x + step) - x`, rounded relative to `step`.

    The change of the residual is the integral of its derivative, by Gauss's rule, so
    no two vectors of the size of `x` are subtracted along the sweep.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3)
    residual = lambda point: g(point, *args) - point
    f = residual(x)

    def local(step):
        slope = lambda share: jax.jvp(residual, (x + share * step,), (step,))[1]
        return step + f + (weights / 2) @ jax.lax.map(slope, (nodes + 1) / 2)

    return local


def _linearised(g, x, args):
    """The tangent of `g` at `x`. Without rounding, its gain is Newton-GMRES's."""
    image, jacobian = jax.linearize(lambda point: g(point, *args), x)
    return lambda point: image + jacobian(point - x)


def _exact_gain(sweep):
    """The gain of a stored sweep, by least squares in rational arithmetic."""
    residuals = np.vectorize(Fraction)(np.asarray(sweep.residuals))
    vectors = np.vstack([np.diff(residuals, axis=0), residuals[0]])
    gram = vectors @ vectors.T
    initial = gram[-1, -1]
    for k in range(len(gram) - 1):
        if gram[k, k]:
            gram = gram - np.outer(gram[k], gram[k]) / gram[k, k]
    return float(gram[-1, -1] / initial) ** 0.5
