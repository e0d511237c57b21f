"""Where the iteration for a derivative fails, Craig's method takes over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_maps import derivative, report_of
from catalogue import make_mesh
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import Status
from jaxaap._linalg.craig import Tolerances, solve_by_craig


def expanding_blocks(radius=1.17):
    """No short history solves this: together, the eigenvalues surround one."""
    blocks = np.random.default_rng(0).normal(size=(16, 32, 32))
    return radius * blocks / abs(np.linalg.eigvals(blocks)).max(1)[:, None, None]


def dense(blocks):
    return np.linalg.solve(np.eye(32) - blocks, np.ones(32))


@pytest.mark.parametrize(
    ("dtype", "mode", "tolerance"),
    [(np.float32, "reverse", 2e-4), (np.float64, "forward", 1e-10)],
)
@pytest.mark.slow
def test_each_member_of_a_batch_gets_what_its_system_has(dtype, mode, tolerance):
    singular = expanding_blocks()
    singular[3] = 1 / 32
    batch = np.stack([expanding_blocks(0.5), expanding_blocks(), singular])
    ones = np.ones((3, 16, 32), dtype)
    found, rows = report_of(batch.astype(dtype), ones, mode=mode)
    for u, expected in zip(found[:2], dense(batch[:2]), strict=True):
        assert_allclose(u, expected, atol=tolerance * abs(expected).max())
    assert np.isnan(found[2]).all()

    easy, hard = sorted(rows[:2], key=lambda row: row[2])
    assert easy[0] == hard[0] == Status.CONVERGED != rows[2][0]
    assert easy[2] < 100 < hard[2] <= 10_000
    residual = np.einsum("bij,bj->bi", np.eye(32) - batch[1], found[1]) - 1
    assert_allclose(hard[1], np.linalg.norm(residual), rtol=0.1)


@pytest.mark.slow
def test_a_small_budget_gives_expanding_weights_a_lenient_gradient_only():
    system = (expanding_blocks(), np.ones((16, 32)))
    lenient = derivative(*system, mode="reverse", max_evals=30, strict=False)
    residual = np.einsum("bij,bj->bi", np.eye(32) - system[0], lenient) - 1
    assert np.linalg.norm(residual) <= np.linalg.norm(system[0].sum(-1))
    with pytest.raises(Exception, match=r"MAX_EVALS.*strict=False"):
        derivative(*system, throw=True, max_evals=30).block_until_ready()


@pytest.mark.slow
def test_the_budget_covers_both_methods():
    batch, ones = expanding_blocks()[None], np.ones((1, 16, 32))
    found, [(status, _, num_evals)] = report_of(batch, ones, max_evals=101)
    assert np.isnan(found).all()
    assert status != Status.CONVERGED
    assert num_evals <= 101


@jax.jit
def craig(matrix, rhs, is_needed=True, max_evals=2000):
    tolerances = Tolerances(2e-16, 1e-12, 1e-5)
    action = lambda u: [matrix @ u[0]]
    return solve_by_craig(action, [rhs], tolerances, jnp.int32(7), max_evals, is_needed)


def test_craig_gives_no_solution_with_a_part_in_the_null_space():
    rates = np.random.default_rng(1).uniform(size=(20, 20))
    matrix = np.eye(20) - rates / rates.sum(0)
    assert not craig(matrix, matrix @ rates[0]).is_solved
    # Of a symmetric matrix, the solution of least norm is the one in the range.
    matrix, u = matrix.T @ matrix, matrix.T @ rates[0]
    found = craig(matrix, matrix @ u)
    assert found.is_solved
    assert_allclose(found.u[0], u, atol=1e-3)


def test_craig_spends_only_what_is_needed_and_left():
    system = (np.diag(np.arange(1.0, 21)), np.ones(20))
    for is_needed, max_evals, num_evals in [
        (False, 99, 7),
        (True, 7, 7),
        (True, 12, 11),
    ]:
        found = craig(*system, is_needed, max_evals)
        assert (found.is_solved, found.num_evals) == (False, num_evals)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_the_state_may_be_sharded(kind):
    mesh = make_mesh((4,), ("devices",), axis_types=(kind,))
    system = (expanding_blocks(), np.ones((16, 32)))
    placed = jax.device_put(system, jax.NamedSharding(mesh, jax.P("devices")))
    with jax.set_mesh(mesh):
        found = jax.jit(derivative)(*placed)
    assert_allclose(found, dense(system[0]), atol=1e-7)


@pytest.mark.slow
def test_a_map_without_a_transpose_keeps_its_forward_mode():
    def g(x, b):
        step = lambda state: (state[0] / 2, state[1] + 1)
        return jax.lax.while_loop(lambda state: state[1] < 1, step, (x, 0))[0] + b

    solved = lambda b: jaxaap.solve(g, b, (b,), jaxaap.Picard()).value
    assert_allclose(jax.jvp(solved, (jnp.ones(20),), (jnp.ones(20),))[1], 2)
