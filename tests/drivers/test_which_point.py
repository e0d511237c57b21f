"""`Auto` ends where plain iteration ends, and solves what that cannot."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from catalogue import both_goals, plain_limit
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jaxaap

# Each row has a map, the range of its starts, and the right fixed point.
SCALARS = {
    "magnet": (lambda m: jnp.tanh(1.5 * m), (0.1, 1e-3), 0.85855963664),
    "epidemic": (lambda x: x + 0.1 * (3 * x * (1 - x) - x), (0.3, 1e-3), 2 / 3),
    "riccati": (lambda p: 0.01 + 1.21 * p / (1 + p), (0, 0.1), 0.11 + 0.0221**0.5),
    "expansive": (lambda x: 20 - jnp.exp(x), (0, 4), 2.84243895378),
    "repelling": (lambda x: 2 * x - 1, (0, 3), 1),
    "bent and repelling": (lambda x: 2 * x + jnp.sin(x - 1) / 2 - 1, (0, 3), 1),
}


@cache
def scalar_solver(method, is_batched):
    g = lambda x, index: jax.lax.switch(index, [row[0] for row in SCALARS.values()], x)
    solve = lambda x0, index: jaxaap.solve(g, x0, (index,), method)
    return jax.jit(jax.vmap(solve, (0, None)) if is_batched else solve)


def solve_scalars(name, method):
    starts = np.linspace(*SCALARS[name][1], 20, dtype=np.float32)
    return scalar_solver(method, True)(starts, list(SCALARS).index(name))


def solve_all(g, starts, method, *args):
    solution = jax.jit(jax.vmap(lambda x0, *a: jaxaap.solve(g, x0, a, method)))(
        starts, *args
    )
    assert np.flatnonzero(~solution.success).tolist() == []
    return np.asarray(solution.value)


@both_goals
@pytest.mark.parametrize("name", SCALARS)
def test_scalar_maps_in_a_batch(method, name):
    solution = solve_scalars(name, method)
    assert solution.success.all()
    assert_allclose(solution.value, SCALARS[name][2], rtol=1e-4)


@pytest.mark.parametrize("name", SCALARS)
def test_scalar_maps_alone_in_float64(name):
    _, (start, _), expected = SCALARS[name]
    solution = scalar_solver(None, False)(np.float64(start), list(SCALARS).index(name))
    assert solution.success
    assert_allclose(solution.value, expected, rtol=1e-10)


def test_the_derivative_is_that_of_the_stable_point():
    g = lambda x, b: x + 0.1 * (b * x * (1 - x) - x)
    adjoint = jaxaap.Implicit(jaxaap.Anderson(1))
    infected = lambda b: jaxaap.solve(g, 0.3, (b,), adjoint=adjoint).value
    assert_allclose(jax.jit(jax.value_and_grad(infected))(3.0), [2 / 3, 1 / 9])


def test_stable_true_fails_rather_than_take_a_point_that_repels():
    method = jaxaap.Auto(stable=True)
    assert_allclose(solve_scalars("magnet", method).value, 0.85856, rtol=1e-4)
    assert solve_scalars("expansive", method).success.all()
    for name in ("repelling", "bent and repelling"):
        solution = solve_scalars(name, method)
        assert not solution.success.any()
        assert np.isfinite(solution.value).all()


@pytest.mark.slow
def test_stable_false_takes_the_nearest_point_and_makes_no_detour():
    method = jaxaap.Auto(stable=False, goal="evaluations")
    assert_allclose(solve_scalars("magnet", method).value, 0, atol=1e-6)
    direct = solve_scalars("repelling", method)
    assert_allclose(direct.value, 1, rtol=1e-5)
    assert (direct.num_evals < solve_scalars("repelling", None).num_evals).all()


@pytest.mark.parametrize(
    "name, value, kind", [("stable", 1, TypeError), ("goal", "speed", ValueError)]
)
def test_a_bad_setting_is_named(name, value, kind):
    with pytest.raises(kind, match=f"{name} must be"):
        jaxaap.Auto(**{name: value})


@both_goals
@pytest.mark.slow
def test_riccati_iteration_ends_at_the_stabilising_matrix(method):
    def g(p, a, b):
        gain = a.T @ p @ b
        p = jnp.eye(3) + a.T @ p @ a - gain @ gain.T / (1 + b.T @ p @ b)
        return (p + p.T) / 2

    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 3, 3)), rng.normal(size=(100, 3, 1))
    a *= 1.2 / np.abs(np.linalg.eigvals(a)).max(1)[:, None, None]
    found = solve_all(g, np.tile(np.eye(3), (100, 1, 1)), method, a, b)
    for p, plant in zip(found, zip(a, b, strict=True), strict=True):
        expected = scipy.linalg.solve_discrete_are(*plant, np.eye(3), 1)
        assert_allclose(p, expected, atol=1e-6 * expected.max())


@both_goals
@pytest.mark.slow
def test_power_iteration_ends_at_the_dominant_eigenvector(method):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    matrix = (basis * np.linspace(1, 0.1, 12) @ basis.T).astype(np.float32)
    g = lambda v: matrix @ v / jnp.linalg.norm(matrix @ v)
    found = solve_all(g, rng.normal(size=(50, 12)).astype(np.float32), method)
    assert_allclose(np.abs(found @ basis[:, 0]), 1, atol=1e-4)


COUNTS = np.arange(15.0)
SHARES = 0.4 * poisson.pmf(COUNTS, 1.25) + 0.6 * poisson.pmf(COUNTS, 2.75)


def poisson_em(x, xp=jnp):
    weights, means = xp.stack([x[0], 1 - x[0]])[:, None], x[1:, None]
    joint = xp.exp(xp.log(weights) + COUNTS * xp.log(means) - means)
    members = SHARES * joint / joint.sum(0)
    totals = members.sum(1)
    return xp.concatenate([totals[:1] / totals.sum(), members @ COUNTS / totals])


@both_goals
def test_em_does_not_merge_two_components(method):
    starts = np.random.default_rng(0).uniform([0.05, 0.2, 0.2], [0.95, 5, 5], (60, 3))
    found = solve_all(poisson_em, starts, method)
    assert_allclose(np.sort(found[:, 1:]), [[1.25, 2.75]] * 60, rtol=1e-3)


def invasion(u, xp=jnp):
    padded = xp.pad(u, 1)
    curvature = 51**2 * (padded[2:] - 2 * u + padded[:-2])
    return u + 0.0035 * (0.05 * curvature + 3 * u * (1 - u))


@both_goals
@pytest.mark.slow
def test_a_population_settles_and_does_not_die_out(method):
    bump = 0.5 * np.sin(np.pi * np.arange(1, 51) / 51)
    expected = plain_limit(partial(invasion, xp=np), bump, 6000)
    assert expected.max() == pytest.approx(0.931, abs=1e-3)
    solution = jaxaap.solve(invasion, bump, method=method)
    assert solution.success
    assert_allclose(solution.value, expected, atol=1e-8)


@both_goals
def test_no_start_on_a_plateau_jumps_off(method):
    g = lambda x: x + 0.1 * jnp.expm1(jnp.array([2 - x[0] - x[1], 1 - x[1]]))
    grid = np.stack(np.meshgrid(*[np.linspace(-1.5, 4.5, 13)] * 2), -1).reshape(-1, 2)
    assert_allclose(solve_all(g, grid, method), 1, atol=1e-9)


@both_goals
@pytest.mark.slow
def test_linear_maps_that_expand_are_solved(method):
    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(20, 10, 10)))[0]
    a, b = bases * np.linspace(-30, -3, 10) @ bases.mT, rng.normal(size=(20, 10))
    a, b = a.astype(np.float32), b.astype(np.float32)
    found = solve_all(lambda x, a, b: a @ x + b, 0 * b, method, a, b)
    expected = np.linalg.solve(np.eye(10) - a, b[..., None])[..., 0]
    assert_allclose(found, expected, atol=1e-5)


@both_goals
@pytest.mark.slow
def test_a_map_that_saturates_does_not_lure_a_mix_far_out(method):
    rng = np.random.default_rng(0)
    centres = rng.uniform(-8, 8, (100, 3))
    g = lambda x, centre: x - 0.5 * jnp.tanh(x - centre)
    found = solve_all(g, 0 * centres, method, centres)
    assert_allclose(found, centres, atol=1e-8)


@pytest.mark.slow
def test_far_starts_of_a_huber_regression_need_the_default_or_an_objective():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 5))
    targets = features.sum(1) + 0.1 * rng.normal(size=40)
    starts = rng.normal(size=(300, 5)) * np.logspace(0, 2.3, 300)[:, None]
    # No error at the minimum reaches the loss's linear part.
    exact = np.linalg.lstsq(features, targets)[0]
    loss = lambda x: optax.huber_loss(features @ x, targets).mean()

    def share_solved(**options):
        solve = lambda x: jaxaap.solve(
            lambda x: x - jax.grad(loss)(x) / 2, x, **options
        )
        found = jax.jit(jax.vmap(solve))(starts.astype(np.float32)).value
        return (np.abs(found - exact).max(1) < 1e-3).mean()

    assert share_solved() == 1
    assert share_solved(method=jaxaap.Anderson(), objective=loss) == 1
    assert share_solved(method=jaxaap.Anderson()) < 0.1
