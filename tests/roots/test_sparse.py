"""Roots and derivatives from a sparsity pattern, and finding that pattern."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxaap
from benchmarks.problems.larger_systems import diode_ladder

SIZE = 40
X0 = {"t": np.zeros(SIZE), "u": np.zeros(SIZE, complex)}


def flow(x, speed):
    """Upwind transport of heat, and a complex wave that is not holomorphic in it."""
    t, u = jnp.pad(x["t"], 1), jnp.pad(x["u"], 1)
    transport = 400 * jnp.diff(t, 2) - 20 * speed * jnp.diff(t)[:-1]
    heat = transport + jnp.exp(x["t"] / 4) + (x["u"] * x["u"].conj()).real
    wave = 400 * jnp.diff(u, 2) + 3j * x["u"] + x["u"].conj() + 1j * speed * x["t"] + 1
    return {"t": heat, "u": wave}


def loss(x):
    return x["t"].sum() + (x["u"] * (1 + 2j)).real.sum()


def by_scipy(speed):
    unpack = lambda v: {"t": v[:SIZE], "u": v[SIZE:-SIZE] + 1j * v[-SIZE:]}
    pack = lambda x: jnp.concatenate([x["t"], x["u"].real, x["u"].imag])
    f = jax.jit(lambda v: pack(flow(unpack(v), speed)))
    return loss(unpack(scipy.optimize.root(f, np.zeros(3 * SIZE), tol=1e-13).x))


@pytest.fixture(scope="module")
def pattern():
    return jaxaap.sparse.pattern(flow, X0, (1.0,))


@pytest.mark.slow
@pytest.mark.versioned
def test_a_batch_of_roots_has_both_derivatives(pattern):
    def solve(speed):
        solution = jaxaap.find_root(flow, X0, (speed,), sparsity=pattern)
        return loss(solution.value), solution.num_evals

    speeds = np.array([0.5, 3.0])
    (values, counts), slopes = jax.jit(
        jax.vmap(jax.value_and_grad(solve, has_aux=True))
    )(speeds)
    expected = [(by_scipy(u + 1e-4) - by_scipy(u - 1e-4)) / 2e-4 for u in speeds]
    assert_allclose(values, list(map(by_scipy, speeds)), rtol=1e-9)
    assert_allclose(slopes, expected, rtol=1e-6)
    assert_allclose(jax.jacfwd(solve, has_aux=True)(3.0)[0], expected[1], rtol=1e-6)
    assert counts.max() < 60


def rod(u):
    return jnp.diff(jnp.pad(u, 1), 2) * 301**2 + jnp.exp(u)


BAND = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(300, 300))
PEAK = 0.140539  # Of Bratu's problem in one dimension, from its closed form.


@pytest.mark.parametrize(
    "sparsity",
    [BAND, BCOO.fromdense(BAND.toarray(), nse=1000), BAND.toarray() > 0],
    ids=["SciPy", "BCOO", "dense"],
)
@pytest.mark.slow
def test_one_factorisation_serves_each_step(sparsity, monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda a: calls.append(1) or splu(a)
    )
    solution = jaxaap.find_root(rod, np.zeros(300), sparsity=sparsity)
    assert solution.success and solution.num_evals < 60
    assert_allclose(solution.value.max(), PEAK, rtol=1e-4)
    assert 0 < len(calls) <= solution.num_steps + 1


@pytest.mark.parametrize("kept", [0.99, 0.0])
@pytest.mark.slow
def test_a_pattern_that_lacks_entries_is_never_wrong(kept):
    marks = BAND.toarray() * (np.random.default_rng(0).random((300, 300)) < kept)
    solve = lambda x0: jaxaap.find_root(rod, x0, sparsity=marks)
    solution = jax.jit(solve)(np.zeros(300))
    assert solution.success or not kept
    assert not solution.success or np.isclose(solution.value.max(), PEAK, rtol=1e-4)


@pytest.mark.slow
def test_a_long_ladder_of_diodes_is_solved_with_its_pattern():
    x0 = np.zeros(3000)  # Matrix-free steps stall on it.
    pattern = jaxaap.sparse.pattern(diode_ladder, x0)
    solution = jaxaap.find_root(diode_ladder, x0, sparsity=pattern)
    assert solution.success and solution.num_evals < 1000
    assert abs(diode_ladder(solution.value)).max() < 1e-12 * abs(diode_ladder(x0)).max()


def test_a_bad_pattern_is_refused_with_its_cause():
    solve = lambda sparsity, **options: jaxaap.find_root(
        rod, np.zeros(300), sparsity=sparsity, **options
    )
    with pytest.raises(ValueError, match=r"shape \(300, 300\).*not \(30, 30\)"):
        solve(np.eye(30))
    with pytest.raises(ValueError, match="Row 7 of sparsity has 300 entries"):
        solve(BAND.toarray() + (np.arange(300) == 7)[:, None])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(solve)(BAND.toarray())
    with pytest.raises(ValueError, match="cannot go with linear_solve"):
        solve(BAND, linear_solve=lambda apply, b: b)


@pytest.mark.parametrize("shape", [(2,), (4,)])
def test_a_system_that_is_not_square_is_sent_to_least_squares(shape):
    with pytest.raises(ValueError, match=r"equations in 3 unknowns.*least-squares"):
        jaxaap.find_root(lambda x: jnp.resize(x, shape), np.ones(3))


def test_the_pattern_has_entries_that_vanish_at_the_start_or_lie_on_a_branch():
    rng, size = np.random.default_rng(0), 150
    a, b, c = rng.integers(size, size=(3, size))
    matrix = np.eye(size) * (rng.random(size) < 0.5)

    def f(x):
        x = ravel_pytree(x)[0]
        rows = x[a] * x[b] + jnp.maximum(x[c] - 1e-3, 0) + matrix @ x
        return [rows[:50].reshape(5, 10), rows[50:].at[0].add(x.sum())]

    expected = matrix > 0
    for columns in (a, b, c):
        expected[np.arange(size), columns] = True
    expected[50] = True
    found = jaxaap.sparse.pattern(f, [np.zeros((5, 10)), np.zeros(100)])
    assert_array_equal(found.toarray(), expected)
