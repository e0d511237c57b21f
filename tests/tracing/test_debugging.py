"""JAX's checks report what g does, and raise no alarm at the solver's arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, every_method
from jax.experimental import checkify, io_callback
from numpy.testing import assert_allclose

import jaxaap

# The rates, offsets and starts. Exact answers and zeros invite a division by zero.
MAPS = {
    "slow": (np.linspace(0.2, 0.99, 4), 1.0, 0.0),
    "expansive": (np.linspace(-3, 0.5, 4), 1.0, 0.0),
    "constant": (np.zeros(4), 1.0, 0.0),
    "solved": (np.full(4, 0.5), 0.0, 0.0),
    "vanishing": (np.full(4, 0.5), 0.0, 1.0),
}


def affine(x, rates, offset):
    checkify.check(jnp.all(rates < 1), "A rate is too large.")
    return rates * x + offset


@every_method
@pytest.mark.slow
def test_checkify_reports_g_alone(method):
    def run(rates, offset, start):
        problem = (affine, jnp.full(4, start), (rates, offset), method)
        solution = jaxaap.solve(*problem, max_evals=60)
        return solution.value, jaxaap.iterate(*problem, num_steps=4).value

    checked = jax.jit(checkify.checkify(run, checkify.all_checks))
    for name, case in MAPS.items():
        assert checked(*case)[0].get() is None, name
    assert "too large" in checked(np.ones(4), 1.0, 0.0)[0].get()
    assert "nan" in checked(np.zeros(4), np.nan, 0.0)[0].get()


@pytest.mark.slow
@pytest.mark.versioned
def test_checkify_is_quiet_on_a_gradient_and_on_several_leaves():
    def loss(b):
        g = lambda x: {"p": 0.3 * x["p"] + 7e4 * b, "v": 0.9 * x["v"] + b}
        return jaxaap.solve(g, {"p": 0.0, "v": jnp.zeros(20)}).value["v"][0]

    checked = jax.jit(checkify.checkify(jax.grad(loss), checkify.float_checks))
    for b in (1.0, 0.0):
        error, slope = checked(b)
        assert error.get() is None
        assert_allclose(slope, 10)


@every_method
@pytest.mark.slow
@pytest.mark.versioned
def test_debug_nans_reports_g_alone(method):
    value = lambda g: jaxaap.solve(g, 0.0, (), method, rtol=1e-3).value
    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(value(lambda x: x / 8 + 7), 8, rtol=1e-2)
        with pytest.raises(FloatingPointError, match="log"):
            value(lambda x: jnp.log(x - 1))


@pytest.mark.slow
def test_the_mixer_and_the_papers_step_raise_no_alarm():
    def run(x):
        state = jaxaap.mixer_init(None, x)
        for _ in range(5):
            x, state = jaxaap.mixer_update(None, x, x / 2 + 1, state)
        return x, jaxaap.aap_step(lambda x: x / 2 + 1, x, 2)[0]

    with jax.debug_nans(True), jax.disable_jit():
        assert_allclose(run(jnp.zeros(2)), 2)
    assert checkify.checkify(run, checkify.float_checks)(jnp.zeros(2))[0].get() is None


@pytest.mark.parametrize("is_disabled", [False, True])
@pytest.mark.slow
def test_debug_nans_is_quiet_on_a_gradient(is_disabled):
    value = lambda b: jaxaap.solve(lambda x: x / 8 + 7 * b, 0.0, (), PICARD).value
    with jax.debug_nans(True), jax.disable_jit(is_disabled):
        assert_allclose(jax.value_and_grad(value)(1.0), (8, 8))


@pytest.mark.parametrize("method", [None, PICARD], ids=["default", "picard"])
def test_a_batch_may_call_the_host(method):
    def run(b):
        g = lambda x: io_callback(lambda x: x / 2, jax.typeof(x), x) + b
        return jaxaap.solve(g, 0.0, (), method).value

    assert_allclose(jax.vmap(run)(jnp.array([1.0, 2.0])), [2, 4])


def through_host(x):
    return io_callback(lambda x: x, jax.typeof(x), x)


@pytest.mark.parametrize(
    "run",
    [
        lambda b: jaxaap.find_root(lambda x: through_host(x) - 2 * b, 0.0),
        lambda b: jaxaap.find_root(lambda x: through_host(x) - 2 * b, np.zeros(3)),
        lambda b: jaxaap.find_root(lambda x: through_host(x) - 2 * b, 0.0, (), PICARD),
        lambda b: jaxaap.find_root(
            lambda x: through_host(x) - 2 * b, 0.0, bracket=(-1.0, 9.0)
        ),
        lambda b: jaxaap.solve(
            lambda x: 0.99 * x + 0.02 * b,
            0.0,
            objective=lambda x: through_host((x - 2 * b) ** 2),
        ),
    ],
    ids=["scalar", "system", "named method", "bracket", "objective"],
)
@pytest.mark.slow
def test_a_batch_may_call_the_host_in_work_that_is_often_skipped(run):
    solution = jax.vmap(run)(jnp.array([1.0, 2.0]))
    assert solution.success.all()
    assert_allclose(solution.value.T / np.array([2, 4]), 1, rtol=1e-6)
