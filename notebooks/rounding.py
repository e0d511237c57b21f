"""Controls that tell rounding from the other errors of a sweep.

Storing a Picard point costs an error of about `eps * norm(x)`, however small the steps
have become. The maps here keep or remove that error, and keep or remove the curvature.
"""

from fractions import Fraction

import jax
import numpy as np


def recentred(g, x, args):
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


def linearised(g, x, args):
    """The tangent of `g` at `x`. Without rounding, its gain is Newton-GMRES's."""
    image, jacobian = jax.linearize(lambda point: g(point, *args), x)
    return lambda point: image + jacobian(point - x)


def exact_gain(sweep):
    """The gain of a stored sweep, by least squares in rational arithmetic."""
    residuals = np.vectorize(Fraction)(np.asarray(sweep.residuals))
    vectors = np.vstack([np.diff(residuals, axis=0), residuals[0]])
    gram = vectors @ vectors.T
    initial = gram[-1, -1]
    for k in range(len(gram) - 1):
        if gram[k, k]:
            gram = gram - np.outer(gram[k], gram[k]) / gram[k, k]
    return float(gram[-1, -1] / initial) ** 0.5
