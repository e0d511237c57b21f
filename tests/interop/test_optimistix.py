"""Our methods inside `optimistix.fixed_point`."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from catalogue import METHODS, methods
from numpy.testing import assert_allclose

import jaxaap
from jaxaap.interop.optimistix import FixedPointSolver

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(12, 12)) / 4
BIAS = jnp.asarray(RNG.normal(size=12) / 2)
START = jnp.zeros(12)
SOLVER = FixedPointSolver(rtol=1e-11, atol=1e-11)


def layer(y, bias):
    return jnp.tanh(MATRIX @ y + bias)


@methods("default", "anderson", "newton")
def test_the_value_meets_the_tolerance(method):
    solver = FixedPointSolver(rtol=1e-9, atol=1e-10, method=method)
    y = optx.fixed_point(layer, solver, START, BIAS).value
    assert (abs(layer(y, BIAS) - y) < 1e-10 + 1e-9 * abs(y)).all()


def test_the_steps_are_those_of_iterate():
    solver = FixedPointSolver(0.0, 0.0, method=METHODS["aap"])
    solution = optx.fixed_point(layer, solver, START, BIAS, max_steps=8, throw=False)
    trace = jaxaap.iterate(layer, START, (BIAS,), METHODS["aap"], num_steps=2)
    assert_allclose(solution.value, trace.value, atol=1e-12)
    assert solution.result == optx.RESULTS.nonlinear_max_steps_reached


@pytest.mark.parametrize(
    "adjoint, differentiate",
    [
        (optx.ImplicitAdjoint(), jax.grad),
        (optx.ImplicitAdjoint(), jax.jacfwd),
        (optx.RecursiveCheckpointAdjoint(), jax.grad),
    ],
    ids=["implicit reverse", "implicit forward", "checkpointed"],
)
def test_adjoints_follow_the_implicit_function_theorem(adjoint, differentiate):
    def total(bias):
        y = optx.fixed_point(layer, SOLVER, START, bias, adjoint=adjoint).value
        return y.sum(), y

    gradient, y = jax.jit(differentiate(total, has_aux=True))(BIAS)
    slopes = np.diag(1 - y**2)
    expected = np.linalg.solve(np.eye(12) - slopes @ MATRIX, slopes).sum(0)
    assert_allclose(gradient, expected, rtol=1e-6)


def test_aux_belongs_to_the_value_in_a_float32_pytree():
    def fn(y, _):
        return {"u": jnp.cos(y["v"]) * jnp.ones(2, "float32"), "v": y["u"][0] / 2}, y

    start = {"u": jnp.zeros(2, "float32"), "v": jnp.float32(0)}
    solver = FixedPointSolver(1e-5, 1e-5, optx.two_norm)
    solution = optx.fixed_point(fn, solver, start, has_aux=True)
    jax.tree.map(np.testing.assert_array_equal, solution.aux, solution.value)
    assert solution.value["v"].dtype == np.float32
    assert_allclose(2 * solution.value["v"], np.cos(solution.value["v"]), atol=1e-4)


def test_each_member_of_a_batch_gets_its_own_result():
    maps = [
        jnp.cos,
        lambda y: y,
        lambda y: y - 0.02 * jnp.log(y / 1e-2),  # Mixes overshoot the domain.
        lambda y: y * jnp.nan,
        lambda y: y + 1,
        lambda y: y + 1 + 1e-9 / (1 + y * y),  # Mixes leap to where 1 < rtol * y.
    ]

    def solve(index):
        fn = lambda y, index: jax.lax.switch(index, maps, y)
        solver = FixedPointSolver(rtol=1e-6, atol=0.0)
        return optx.fixed_point(fn, solver, jnp.array(1.0), index, throw=False)

    solution = jax.vmap(solve)(jnp.arange(len(maps)))
    succeeded = solution.result == optx.RESULTS.successful
    assert succeeded.tolist() == [True, True, True, False, False, False]
    assert (solution.result == optx.RESULTS.nonfinite)[3]
    assert_allclose(solution.value[:3], [0.7390851332, 1, 1e-2], rtol=1e-5)
    assert solution.stats["num_steps"][1] == solution.stats["num_steps"][3] == 1


def test_warm_starts_within_the_tolerance_still_move_every_leaf():
    def euler(y, before):
        cooled = before["T"] - 1e-4 * (y["T"] - 290)
        return {"T": cooled, "p": 0.3 * y["p"] + 7e4}

    def time_step(y, _):
        return optx.fixed_point(euler, FixedPointSolver(1e-5, 1e-5), y, y).value, None

    start = {"T": jnp.float32(300), "p": jnp.float32(1e5)}
    end, _ = jax.lax.scan(time_step, start, length=10_000)
    assert end["T"] == pytest.approx(290 + 10 / (1 + 1e-4) ** 10_000, abs=0.05)


def test_a_root_problem_is_refused():
    with pytest.raises(TypeError, match=r"asks for fn\(y\) = 0. Use RootFinder"):
        optx.root_find(lambda y, _: jnp.cos(y) - y, SOLVER, jnp.array(1.0))


def test_misuse_is_named():
    with pytest.raises(TypeError, match="method by name"):
        FixedPointSolver(1e-6, 1e-6, jaxaap.AAP())
    with pytest.raises(ValueError, match="atol must be at least 0"):
        FixedPointSolver(1e-6, -1.0)
