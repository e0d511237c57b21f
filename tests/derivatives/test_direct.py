"""With few unknowns, a derivative comes from a direct solve."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_maps import derivative, report_of
from catalogue import make_mesh
from jax import export
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import Status

SIZE = 6
PICARD = jaxaap.Picard()
precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float32, 2e-4), (np.float64, 1e-11)]
)


@cache
def batched(**settings):
    return jax.jit(jax.vmap(lambda jacobian, b: derivative(jacobian, b, **settings)))


def solve_all(jacobians, b, dtype, **settings):
    return np.asarray(batched(**settings)(jacobians.astype(dtype), b.astype(dtype)))


def dense(jacobians, b):
    return np.linalg.solve(np.eye(b.shape[-1]) - jacobians, b[..., None])[..., 0]


def in_units(units, jacobians, b):
    return units[..., None] * jacobians / units[..., None, :], units * b


def regular_systems(rng, count=200, size=SIZE):
    """Contracting and expanding; full, sparse and triangular; no worse than 100."""
    jacobians = rng.normal(size=(20 * count, size, size)) / np.sqrt(size)
    jacobians *= rng.choice([0.1, 1, 30], (len(jacobians), 1, 1))
    jacobians[::3] *= rng.uniform(size=jacobians[::3].shape) < 0.3
    jacobians[1::3] = np.triu(jacobians[1::3])
    jacobians[0] = np.eye(size) - np.roll(np.eye(size), 1, 0)  # No diagonal pivot.
    jacobians = jacobians[np.linalg.cond(np.eye(size) - jacobians) < 100][:count]
    b = rng.normal(size=(count, size))
    b[::2] = np.eye(size)[rng.integers(size, size=count // 2)]
    return jacobians, b


def markov_chains(rng, count=200):
    """Those with one class, with two, with traps, and with very rare states."""
    rates = rng.uniform(0.1, 1, (count, SIZE, SIZE))
    rates[1::4] *= np.kron(np.eye(2), np.ones((3, 3)))
    rates[2::4, :, :2] = np.eye(SIZE)[:, :2]
    rates[3::4] *= np.eye(SIZE) + np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) / 30
    return rates / rates.sum(1, keepdims=True)


@precisions
@pytest.mark.slow
def test_units_and_the_size_of_the_tangent_do_not_matter(dtype, tolerance):
    rng = np.random.default_rng(0)
    jacobians, b = regular_systems(rng)
    expected = dense(jacobians, b)
    for decades, factor in [(0, 1), (6, 1), (0, 1e-25), (0, 1e25), (6, 1e-15)]:
        units = factor * 10.0 ** (decades * rng.integers(-1, 2, b.shape))
        found = solve_all(*in_units(units, jacobians, b), dtype) / units
        errors = abs(found - expected).max(1) / abs(expected).max(1)
        assert errors.max() < tolerance
    assert not solve_all(jacobians, 0 * b, dtype).any()


@precisions
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_singular_system_has_its_solution_in_the_range_or_none(
    dtype, tolerance, is_transposed
):
    rng = np.random.default_rng(1)
    jacobians = markov_chains(rng)
    jacobians = jacobians.swapaxes(1, 2) if is_transposed else jacobians
    apply = lambda v: v - np.einsum("bij,bj->bi", jacobians, v)
    expected = apply(rng.normal(size=(len(jacobians), SIZE)))
    for decades in (0, 6):
        units = 10.0 ** (decades * rng.integers(-1, 2, expected.shape))
        found = solve_all(*in_units(units, jacobians, apply(expected)), dtype)
        assert_allclose(found / units, expected, atol=5 * tolerance)
    assert np.isnan(solve_all(jacobians, apply(expected) + 0.3, dtype)).all()


def test_a_lenient_derivative_is_finite():
    jacobians = markov_chains(np.random.default_rng(2), 4)
    jacobians[0], jacobians[1, 0, 0] = np.eye(SIZE), np.nan
    found = solve_all(jacobians, np.ones((4, SIZE)), np.float32, strict=False)
    assert np.isfinite(found).all()


@pytest.mark.slow
def test_a_loose_tolerance_ignores_a_mode_that_is_below_it():
    jacobians = np.array([[[0.75, 0.25], [0.25, 0.75]]]) - 0.5e-7
    b = np.array([[1, -1]]) + 1e-5
    assert_allclose(solve_all(jacobians, b, float), [[102, 98]])
    assert_allclose(solve_all(jacobians, b, float, rtol=1e-3), [[2, -2]], atol=1e-4)
    assert_allclose(
        solve_all(jacobians, b + 1, float, rtol=1e-3), dense(jacobians, b + 1)
    )


@precisions
def test_one_unknown_is_a_division(dtype, tolerance):
    rows = [(0.5, 1, 2), (3, 1e-30, -5e-31), (1, 0, 0), (1, 1, np.nan)]
    rows += [(1 - 2**-14, 1, 2**14), (np.inf, 1, np.nan), (0, np.nan, np.nan)]
    rows += [(1 - float(np.finfo(dtype).eps), 1, np.nan)]
    slopes, b, expected = np.transpose(rows)
    found = solve_all(slopes[:, None, None], b[:, None], dtype)
    assert_allclose(found[:, 0], expected, tolerance)


def test_sinkhorn_potentials_give_an_invariant_loss_its_gradient():
    cost = np.random.default_rng(3).uniform(0, 4, (4, 4)).astype(np.float32)
    columns = lambda f, cost: -jax.nn.logsumexp(f[:, None] - cost, 0)
    g = lambda f, cost: -jax.nn.logsumexp(columns(f, cost)[None] - cost, 1)
    solved = lambda cost: jaxaap.solve(g, 0 * cost[0], (cost,), PICARD).value
    unrolled = lambda c: jax.lax.fori_loop(0, 200, lambda _, f: g(f, c), 0 * c[0])
    found, expected = (
        jax.jit(jax.grad(lambda cost, f=f: f(cost).var()))(cost)
        for f in (solved, unrolled)
    )
    assert_allclose(found, expected, atol=1e-4)


def test_the_report_counts_an_action_for_each_unknown_whatever_the_budget():
    jacobians = np.stack([np.eye(3) / 2, np.eye(3), np.full((3, 3), np.nan)])
    found, rows = report_of(jacobians, np.full((3, 3), 8.0), max_evals=1)
    assert_allclose(found[0], 16)
    assert [(status, count) for status, _, count in rows] == [
        (status, 3) for status in (Status.CONVERGED, Status.NON_FINITE, Status.STALLED)
    ]
    assert_allclose([rows[0][1], rows[2][1]], [0, 8 * 3**0.5])


def test_throw_says_that_the_system_is_singular():
    with pytest.raises(Exception, match=r"singular.*strict=False"):
        derivative(np.eye(2), np.ones(2), throw=True).block_until_ready()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
def test_half_precision(dtype):
    rng, eps = np.random.default_rng(4), float(jnp.finfo(dtype).eps)
    jacobians = 0.8 * np.linalg.qr(rng.normal(size=(40, SIZE, SIZE)))[0]
    jacobians[20:], b = markov_chains(rng, 20), rng.uniform(1, 2, (40, SIZE))
    found = solve_all(jacobians, b, dtype).astype(float)
    assert_allclose(found[:20], dense(jacobians[:20], b[:20]), atol=20 * eps)
    assert np.isnan(found[20:]).all()


@pytest.mark.slow
def test_second_derivative_of_a_complex_state_of_several_leaves():
    def solved(a):
        g = lambda x: (0.5j * x[0].conj() + a, abs(x[0]) ** 2 + x[1] / 2)
        return jaxaap.solve(g, (0j, jnp.zeros(2)), (), PICARD).value[1][0]

    # The first leaf is (a + 0.5j a) / 0.75.
    assert_allclose(jax.jit(jax.grad(jax.grad(solved)))(1.0), 4 * 1.25 / 0.75**2)


def test_a_callback_that_cannot_be_batched():
    on_host = jax.custom_jvp(lambda x: x / 2)
    halve = lambda v: jax.pure_callback(lambda v: np.asarray(v) / 2, v, v)
    on_host.defjvp(lambda x, dx: (x[0] / 2, halve(dx[0])))
    solved = lambda b: jaxaap.solve(lambda x: on_host(x) + b, b, (), PICARD).value
    assert_allclose(jax.jvp(solved, (jnp.ones(2),), (jnp.arange(2.0),))[1], [0, 2])


@pytest.mark.slow
def test_a_backward_function_that_clips_is_iterated():
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, c: (c.clip(-0.25, 0.25),))
    g = lambda x, b: clipped(x) / 2 + b
    solved = lambda b: jaxaap.solve(g, 0.0, (b,), PICARD).value
    assert_allclose(jax.grad(solved)(1.0), 1.25)


@pytest.mark.slow
def test_find_root_solves_directly_too():
    rows = []
    adjoint = jaxaap.Implicit(max_evals=1, report=lambda *row: rows.append(row))
    matrix = np.array([[0.0, 2.0], [-3.0, 1.0]])
    f = lambda x, b: matrix @ x - b
    root = lambda b: jaxaap.find_root(f, 0 * b, (b,), PICARD, adjoint=adjoint).value
    _, found = jax.jvp(root, (jnp.zeros(2),), (jnp.ones(2),))
    assert_allclose(found, np.linalg.solve(matrix, np.ones(2)))
    jax.effects_barrier()
    assert [count for *_, count in rows] == [2]


@pytest.mark.slow
@pytest.mark.versioned
def test_each_device_solves_its_own_system():
    jacobians, b = regular_systems(np.random.default_rng(5), 4)
    mesh, spec = make_mesh((4,), ("devices",)), jax.P("devices")
    placed = jax.device_put((jacobians, b), jax.NamedSharding(mesh, spec))
    mapped = jax.shard_map(jax.vmap(derivative), mesh=mesh, out_specs=spec)
    assert_allclose(jax.jit(mapped)(*placed), dense(jacobians, b), atol=1e-11)


def test_it_can_be_exported():
    jacobians, b = regular_systems(np.random.default_rng(6), 2)
    exported = export.export(batched(), platforms=("cpu", "cuda", "tpu"))(jacobians, b)
    found = export.deserialize(exported.serialize()).call(jacobians, b)
    assert_allclose(found, dense(jacobians, b), atol=1e-11)
