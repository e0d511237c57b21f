"""`find_root` with a sparsity pattern, beside a sparse Newton written by hand in SciPy.

Run it by itself: `python -m benchmarks.measurements.sparse_roots`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import jaxaap
from benchmarks.measurements.tools.timing import race, timed


class System(NamedTuple):
    f: Callable
    x0: np.ndarray
    by_hand: Callable[[np.ndarray], tuple[np.ndarray, Callable[[], Any]]]
    """Returns the residual in NumPy, and a function for the Jacobian."""


def bratu(side: int) -> System:
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.kronsum(line, line, "csc") * (side + 1) ** 2

    def f(u: jax.Array) -> jax.Array:
        padded = jnp.pad(u.reshape(side, side), 1)
        curvature = jnp.diff(padded, 2, 0)[:, 1:-1] + jnp.diff(padded, 2, 1)[1:-1]
        return curvature.ravel() * (side + 1) ** 2 + 6 * jnp.exp(u)

    def by_hand(u: np.ndarray) -> tuple:
        heat = 6 * np.exp(u)
        return laplacian @ u + heat, lambda: laplacian + sparse.diags_array(heat)

    return System(f, np.zeros(side**2), by_hand)


def power_flow(buses: int) -> System:
    """A random planar grid of loads. Every fiftieth bus is held at a voltage of one."""
    rng = np.random.default_rng(0)
    corners = Delaunay(rng.uniform(size=(buses, 2))).simplices
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:]], 1), axis=0)
    a, b = pairs.T
    lines = 1 / (rng.uniform(0.5, 2, len(a)) * (0.02 + 0.1j))
    links = sparse.coo_array((lines, (a, b)), (buses, buses))
    admittance = (
        sparse.diags_array((links + links.T).sum(1)) - links - links.T
    ).tocsr()
    free = np.flatnonzero(np.arange(buses) % 50)
    loads = rng.uniform(0, 0.2, len(free)) * (1 + 0.3j)

    def f(x: jax.Array) -> jax.Array:
        angles, sizes = x.reshape(2, -1)
        v = jnp.ones(buses, complex).at[free].set(sizes * jnp.exp(1j * angles))
        flows = lines * (v[a] - v[b])
        current = jnp.zeros_like(v).at[a].add(flows).at[b].add(-flows)
        gap = (v * current.conj())[free] + loads
        return jnp.concatenate([gap.real, gap.imag])

    def by_hand(x: np.ndarray) -> tuple:
        angles, sizes = x.reshape(2, -1)
        v = np.ones(buses, complex)
        v[free] = sizes * np.exp(1j * angles)
        current, diag = admittance @ v, sparse.diags_array
        gap = (v * current.conj())[free] + loads

        def jacobian() -> Any:
            coupling = diag(v) @ (admittance @ diag(v)).conj()
            own = diag(v * current.conj())
            parts = 1j * (own - coupling), (own + coupling) @ diag(1 / abs(v))
            parts = [u.tocsr()[free][:, free] for u in parts]
            blocks = [[u.real for u in parts], [u.imag for u in parts]]
            return sparse.block_array(blocks, format="csc")

        return np.r_[gap.real, gap.imag], jacobian

    return System(f, np.repeat([0.0, 1.0], len(free)), by_hand)


def newton(system: System) -> np.ndarray:
    """Take whole steps, until the residual is 1e-10 of the first."""
    x, (residual, jacobian) = system.x0, system.by_hand(system.x0)
    target = 1e-10 * np.linalg.norm(residual)
    while np.linalg.norm(residual) > target:
        x = x - spsolve(jacobian().tocsc(), residual)
        residual, jacobian = system.by_hand(x)
    return x


def measure(name: str, system: System) -> None:
    pattern, finding = timed(lambda: jaxaap.sparse.pattern(system.f, system.x0))
    solve = jax.jit(partial(jaxaap.find_root, system.f, sparsity=pattern))
    compiled, compiling = timed(lambda: solve.lower(system.x0).compile())
    ours = lambda: jax.block_until_ready(compiled(system.x0))
    solution, expected = ours(), newton(system)
    assert solution.success and np.allclose(solution.value, expected, 1e-7, 1e-9)
    seconds = race({"ours": ours, "SciPy": partial(newton, system)}, 3)
    cells = finding, compiling, seconds["ours"], seconds["ours"] / seconds["SciPy"]
    print(f"| {name} | {len(expected):,} |", " | ".join(f"{u:.2f}" for u in cells), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(
        "| System | Unknowns | `pattern` (s) | Compiling (s) | Solve (s) | Over SciPy |"
    )
    print("|---|---|---|---|---|---|")
    measure("Power flow on a random planar grid", power_flow(5100))
    measure("Bratu's equation in two dimensions", bratu(316))
