"""Maps x -> J x + b, whose derivative in b is a linear solve and nothing else."""

import jax
import jax.numpy as jnp

import jaxaap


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
