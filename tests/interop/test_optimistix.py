"""Our methods inside Optimistix and diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from catalogue import METHODS, methods
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxaap
from jaxaap.interop.optimistix import FixedPointSolver, RootFinder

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


def test_the_default_ends_where_plain_iteration_ends():
    solution = optx.fixed_point(lambda m, _: jnp.tanh(1.5 * m), SOLVER, 0.1)
    assert solution.value == pytest.approx(0.85856, abs=1e-5)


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
@pytest.mark.slow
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


@pytest.mark.parametrize(
    "solver",
    [SOLVER, optx.BestSoFarFixedPoint(SOLVER), optx.BestSoFarRootFinder(SOLVER)],
    ids=["alone", "best fixed point", "best root"],
)
def test_a_root_problem_is_refused(solver):
    with pytest.raises(TypeError, match=r"asks for fn\(y\) = 0. Use RootFinder"):
        optx.root_find(lambda y, _: jnp.cos(y) - y, solver, jnp.array(1.0))


def test_the_best_fixed_point_so_far_is_the_fixed_point():
    solver = optx.BestSoFarFixedPoint(SOLVER)
    solution = optx.fixed_point(lambda y, _: jnp.cos(y), solver, jnp.array(1.0))
    assert solution.value == pytest.approx(0.7390851332, abs=1e-10)


def test_the_best_root_so_far_is_the_root_or_the_least_residual():
    solver = optx.BestSoFarRootFinder(RootFinder(1e-9, 1e-9))
    fn = lambda y, square: (y * y - square, 2 * y)
    search = lambda y, a: optx.root_find(fn, solver, y, a, has_aux=True, throw=False)
    # Chord steps solve the first, a whole search the second, and the last has no root.
    solution = jax.vmap(search)(
        jnp.array([2.1, 0.01, 2, 3]), jnp.array([4.0, 4, 4, -1])
    )
    assert (solution.result == optx.RESULTS.successful).tolist() == [1, 1, 1, 0]
    assert_allclose(abs(solution.value[:3]), 2, rtol=1e-8)
    assert abs(solution.value[3]) < 0.1
    assert_allclose(solution.aux, 2 * solution.value)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda solver: solver, optx.BestSoFarRootFinder])
def test_a_root_that_rounding_keeps_from_the_tolerance_has_its_derivative(wrap):
    def root(square):
        fn = lambda y, square: 1e12 * (y * y - square)
        solver, adjoint = (
            wrap(RootFinder(1e-6, 1e-6)),
            optx.RecursiveCheckpointAdjoint(),
        )
        return optx.root_find(fn, solver, jnp.array(9.0), square, adjoint=adjoint).value

    assert jax.grad(root)(jnp.array(2.0)) == pytest.approx(0.5 / np.sqrt(2))


@jax.jit
def root_of(index, factor, start, lower):
    equations = [
        lambda y: jnp.cos(y) - y,
        lambda y: (y + 2) * (y - 3),
        lambda y: y * y + 1,
        lambda y: y * jnp.nan,
        jnp.exp,
    ]
    fn = lambda y, _: (factor * jax.lax.switch(index, equations, y), 2 * y)
    solver, options = RootFinder(1e-8, 1e-8), {"lower": lower}
    return optx.root_find(fn, solver, start, None, options, has_aux=True, throw=False)


@pytest.mark.parametrize("factor", [1.0, -1.0, 1e-12, 1e12])
def test_a_root_is_found_in_any_sign_and_units(factor):
    solution = root_of(0, factor, 1.0, -np.inf)
    assert solution.result == optx.RESULTS.successful
    assert solution.value == pytest.approx(0.7390851332, abs=2e-8)
    assert solution.aux == 2 * solution.value


def test_a_warm_start_within_the_tolerance_moves_to_the_root():
    assert root_of(1, 1e-3, 3 + 1e-9, -np.inf).value == pytest.approx(3, abs=1e-11)


def test_a_bound_chooses_the_root():
    assert root_of(1, 1.0, -5.0, -np.inf).value == pytest.approx(-2)
    assert root_of(1, 1.0, -5.0, 1.0).value == pytest.approx(3)


def test_no_root_is_a_failure_however_small_the_residual():
    assert root_of(2, 1e-12, 1.0, -np.inf).result == optx.RESULTS.nonlinear_divergence
    assert root_of(3, 1.0, 1.0, -np.inf).result == optx.RESULTS.nonfinite
    assert root_of(4, 1.0, 1.0, -np.inf).result != optx.RESULTS.successful


@pytest.mark.slow
def test_fixed_steps_go_on_at_a_steady_state_where_each_is_mere_rounding():
    slope = lambda t, y, _: 50 * (jnp.cos(y[::-1] * np.float32([1, 0.7, 0.3])) - y)
    solver = diffrax.ImplicitEuler(root_finder=RootFinder(1e-4, 1e-6))
    with jax.enable_x64(False):
        term = diffrax.ODETerm(slope)
        y = diffrax.diffeqsolve(term, solver, 0.0, 10.0, 0.1, jnp.zeros(3)).ys[0]
        assert_allclose(slope(0, y, None), 0, atol=5e-5)


def robertson(t, y, rate):
    slow, fast = rate * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def by_radau(rate):
    tolerances = {"rtol": 1e-11, "atol": 1e-14}
    ends = solve_ivp(robertson, (0, 40), [1, 0, 0], "Radau", args=(rate,), **tolerances)
    return ends.y[:, -1]


def by_diffrax(rate, kind, rtol):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda *args: jnp.stack(robertson(*args))),
        kind(root_finder=diffrax.with_stepsize_controller_tols(RootFinder)()),
        t0=0.0,
        t1=40.0,
        dt0=1e-4,
        y0=jnp.array([1.0, 0, 0]),
        args=rate,
        stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol),
    ).ys[0]


@pytest.mark.slow
def test_kvaerno5_follows_radau_on_a_stiff_reaction():
    assert_allclose(by_diffrax(0.04, diffrax.Kvaerno5, 1e-8), by_radau(0.04), rtol=1e-6)


@pytest.mark.slow
def test_implicit_euler_and_its_gradient_follow_radau():
    def remaining(rate):
        y = by_diffrax(rate, diffrax.ImplicitEuler, 1e-5)
        return y[0], y

    slope, y = jax.grad(remaining, has_aux=True)(0.04)
    assert_allclose(y, by_radau(0.04), rtol=3e-3)
    expected = (by_radau(0.04001) - by_radau(0.03999))[0] / 2e-5
    assert slope == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("kind", [FixedPointSolver, RootFinder])
def test_misuse_is_named(kind):
    with pytest.raises(TypeError, match="method by name"):
        kind(1e-6, 1e-6, jaxaap.AAP())
    with pytest.raises(ValueError, match="atol must be at least 0"):
        kind(1e-6, -1.0)
