"""Equations that are far steeper at the start than at the root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import wrightomega

from jaxaap import find_root

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
TOLERANCE = {"float32": 2e-5, "float64": 1e-10}
both_precisions = pytest.mark.parametrize("dtype", ["float64", slow("float32")])


@both_precisions
@pytest.mark.parametrize("size", [2, slow(20)])
def test_pipes_with_a_square_root_law_start_from_equal_pressures(size, dtype):
    """A ring main leaves a reservoir. The demands are those of known pressures."""

    def inflow(pressures, reservoir):
        drops = -jnp.diff(pressures, prepend=reservoir, append=reservoir)
        return -jnp.diff(jnp.sign(drops) * jnp.sqrt(abs(drops) / 1e3))

    def search(pressures, reservoir):
        f = lambda p: inflow(p, reservoir) - inflow(pressures, reservoir)
        return find_root(f, jnp.full(size, reservoir))

    rng = np.random.default_rng(0)
    reservoirs = rng.choice([0, 10], 50).astype(dtype)
    pressures = (reservoirs[:, None] - rng.uniform(0.1, 2, (50, size))).astype(dtype)
    pressures[::5, 1] = pressures[::5, 0]  # A pipe that carries nothing.
    solutions = jax.vmap(search)(pressures, reservoirs)
    assert solutions.success.all()
    assert_allclose(solutions.value, pressures, atol=10 * TOLERANCE[dtype])


def kepler(anomaly, mean):
    return 1.5 * jnp.sinh(anomaly) - anomaly - mean


@both_precisions
@pytest.mark.parametrize("size", [1, slow(20), slow(300)])
def test_hyperbolic_orbits_start_from_their_mean_anomalies(size, dtype):
    highest = 700 if dtype == "float64" else 85
    means = np.linspace(highest, 10, max(size, 40)).reshape(-1, size).astype(dtype)
    solutions = jax.vmap(lambda mean: find_root(kepler, mean, (mean,)))(means)
    assert solutions.success.all()
    root = lambda mean: brentq(lambda u: 1.5 * np.sinh(u) - u - mean, 0, 9, xtol=1e-14)
    expected = np.vectorize(root)(np.float64(means))
    assert_allclose(solutions.value, expected, rtol=TOLERANCE[dtype])
    if size == 1:  # Whole steps take three evaluations for each unit.
        assert solutions.num_evals.max() < 150


@both_precisions
def test_a_diode_between_two_resistors_starts_with_the_supply_across_it(dtype):
    def currents(v, supply):
        diode = 1e-12 * jnp.expm1((v[0] - v[1]) / 0.026)
        return jnp.stack([(supply - v[0]) / 700 - diode, diode - v[1] / 300])

    supplies = np.linspace(1, 18 if dtype == "float64" else 2.2, 40)
    search = lambda supply: find_root(
        currents, jnp.append(supply, 0 * supply), (supply,)
    )
    solutions = jax.vmap(search)(supplies.astype(dtype))
    assert solutions.success.all()
    # The current of a diode in series with a resistor, by Lambert's function.
    omega = wrightomega(np.log(1e-9 / 0.026) + (supplies + 1e-9) / 0.026)
    current = 0.026 / 1e3 * omega - 1e-12
    expected = np.stack([supplies - 700 * current, 300 * current], 1)
    assert_allclose(solutions.value, expected, rtol=TOLERANCE[dtype])


@pytest.mark.slow
def test_a_long_step_does_not_pass_the_root_of_an_exponential():
    search = lambda x0, at: find_root(lambda x: jnp.cosh(x - at) - 2, at + x0)
    for at in (0.0, -1e3, 1e4):
        solutions = jax.vmap(search, (0, None))(np.linspace(5, 700, 50), at)
        assert solutions.success.all()
        assert_allclose(abs(solutions.value - at), np.arccosh(2), rtol=1e-7)


@pytest.mark.slow
def test_a_slope_near_overflow_hides_no_residual():
    starts = np.linspace(80, 88.5, 30, dtype="float32")
    search = jax.jit(
        jax.vmap(lambda x0, c: find_root(lambda x: jnp.exp(x) - c, x0), (0, None))
    )
    assert not search(starts, np.float32(0)).success.any()
    solutions = search(starts, np.float32(3))
    assert solutions.success.all()
    assert_allclose(solutions.value, np.log(3), rtol=2e-5)
