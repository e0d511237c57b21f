"""Maps x -> J x + b, whose derivative in b is a linear solve and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxaap._adjoint.inversion import invert

import jaxaap
from jaxaap._linalg.space import Space


def derivative(jacobian, tangent, throw=False, mode="forward", **settings):
    """Return (I - J)^-1 times the tangent. Leading axes are blocks of one state."""

    def solved(b):
        pattern = "...ij,...j->...i" if mode == "forward" else "...ji,...j->...i"
        g = lambda x: jnp.einsum(pattern, jacobian, x) + b
        options = {"adjoint": jaxaap.Implicit(**settings), "throw": throw}
        return jaxaap.solve(g, zero, (), jaxaap.Picard(), **options).value

    zero = jnp.zeros_like(tangent)  # At b = 0 the start is the fixed point.
    if mode == "forward":
        return jax.jvp(solved, (zero,), (tangent,))[1]
    return jax.vjp(solved, zero)[1](tangent)[0]


def report_of(jacobians, tangents, **settings):
    """Return the derivatives of a batch, and its reports in order of status."""
    rows = []
    settings["report"] = lambda *row: rows.append(row)
    batch = jax.vmap(lambda *system: derivative(*system, **settings))
    found = jax.block_until_ready(jax.jit(batch)(jacobians, tangents))
    jax.effects_barrier()
    return found, sorted(rows)


def kernels(size):
    """Count those of the linear solve alone."""
    space = Space.of(np.ones(size, np.float32), "x")

    def solve(jacobian, b):
        matrix = lambda u: [u[0] - jacobian @ u[0]]
        return invert(jaxaap.Implicit(), matrix, [b], space, throw=False)

    system = (np.eye(size, dtype=np.float32), np.ones(size, np.float32))
    return jax.jit(solve).lower(*system).compile().as_text().count(" fusion(")
