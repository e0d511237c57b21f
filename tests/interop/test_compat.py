"""`jaxaap.compat` beside the real JAXopt, on the same calls."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxaap import compat

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(12, 12)) / 4
BIAS = jnp.asarray(RNG.normal(size=12) / 2)
START = jnp.zeros(12)

both_map_solvers = pytest.mark.parametrize(
    "name", ["FixedPointIteration", "AndersonAcceleration"]
)


def layer(x, bias, gain=1.0):
    return jnp.tanh(gain * MATRIX @ x + bias)


def layer_on_tree(x, bias, gain):
    image = layer(jnp.append(x["u"], x["v"]), bias, gain)
    aux = {"sum": image.sum(), "largest": image.argmax()}
    return {"u": image[:8].reshape(2, 4), "v": image[8:]}, aux


def objective(x, bias):
    return jnp.logaddexp(0, MATRIX @ x + bias).sum() + 0.1 * x @ x


def exact_jacobian(x):
    """Return d(fixed point) / d(bias), by the implicit function theorem."""
    slopes = np.diag(1 - np.asarray(x) ** 2)
    return np.linalg.solve(np.eye(12) - slopes @ MATRIX, slopes)


def assert_same_step(ours, theirs):
    assert ours._fields == theirs._fields
    assert ours.state._fields == theirs.state._fields
    for (path, u), (other_path, v) in zip(
        *map(jax.tree.leaves_with_path, (ours, theirs)), strict=True
    ):
        assert path == other_path and u.shape == np.shape(v)
        assert_allclose(u, v, atol=1e-8, err_msg=jax.tree_util.keystr(path))


@pytest.mark.parametrize("name", sorted(set(compat.__all__) - {"OptStep"}))
def test_constructor_arguments_differ_in_the_ridge_alone(name):
    def arguments(module):
        fields = dataclasses.fields(getattr(module, name))
        return [(f.name, f.name == "ridge" or f.default) for f in fields]

    assert arguments(compat) == arguments(jaxopt)


@pytest.mark.parametrize(
    "name, options",
    [
        ("FixedPointIteration", {}),
        ("AndersonAcceleration", {"history_size": 3, "ridge": 0.0}),
        ("AndersonAcceleration", {"mixing_frequency": 3, "beta": 0.7, "ridge": 1e-3}),
    ],
)
@pytest.mark.slow
def test_every_update_and_the_run_are_jaxopts(name, options):
    start = {"u": jnp.zeros((2, 4)), "v": jnp.ones(4)}

    def steps(module):
        solver = getattr(module, name)(layer_on_tree, has_aux=True, tol=1e-3, **options)
        step = module.OptStep(start, solver.init_state(start, BIAS, gain=0.9))
        yield step
        for _ in range(10):
            yield (step := solver.update(*step, BIAS, gain=0.9))
        yield solver.run(start, BIAS, gain=0.9)

    for ours, theirs in zip(steps(compat), steps(jaxopt), strict=True):
        assert_same_step(ours, theirs)
    assert ours.state.error <= 1e-3


def test_a_small_budget_ends_where_jaxopts_does():
    ours, theirs = compat.FixedPointIteration(layer), jaxopt.FixedPointIteration(layer)
    for maxiter in (0, 1, 7):
        ours.maxiter = theirs.maxiter = maxiter
        assert_same_step(ours.run(START, BIAS), theirs.run(START, BIAS))


@pytest.mark.slow
def test_the_wrapper_accelerates_a_jaxopt_solver_as_jaxopt_does():
    inner = jaxopt.GradientDescent(
        objective, stepsize=0.5, acceleration=False, tol=1e-7, maxiter=200
    )
    ours = compat.AndersonWrapper(inner, history_size=4, ridge=1e-20)
    theirs = jaxopt.AndersonWrapper(inner, history_size=4, ridge=1e-20)
    step = ours.run(START, BIAS)
    assert_same_step(step, theirs.run(START, BIAS))
    assert ours.l2_optimality_error(step.params, BIAS) < 1e-6

    gradient = jax.jit(jax.grad(lambda bias: ours.run(START, bias).params.sum()))(BIAS)
    (hessian, mixed), _ = jax.jit(jax.hessian(objective, (0, 1)))(step.params, BIAS)
    assert_allclose(gradient, -np.linalg.solve(hessian, mixed).sum(0), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 300])
def test_the_wrappers_gradient_does_not_depend_on_the_units_of_the_loss(size):
    curvatures = np.linspace(1, 0.2, size, dtype="float32")

    @jax.jit
    def slope(unit):
        loss = lambda x, a: unit * jnp.sum(curvatures * (x - a) ** 2) / 2
        descent = jaxopt.GradientDescent(
            loss, stepsize=lambda _: 1 / unit, acceleration=False, tol=0, maxiter=40
        )
        solver = compat.AndersonWrapper(descent)
        return jax.grad(lambda a: solver.run(0 * curvatures, a).params.sum())(2.0)

    with jax.enable_x64(False):
        for unit in (1e-12, 1e-5, 1.0, 1e8):  # Each entry of the minimum is a.
            assert slope(unit) == pytest.approx(size, rel=1e-4)


@pytest.mark.parametrize("wraps", [False, True])
def test_a_run_that_has_not_converged_keeps_its_implicit_derivative(wraps):
    solver = compat.FixedPointIteration(lambda x, a: x / 2 + a, maxiter=2)
    solver = compat.AndersonWrapper(solver) if wraps else solver
    x, slope = jax.value_and_grad(lambda a: solver.run(0.0, a).params)(1.0)
    assert (x, slope) == pytest.approx((1.5, 2))


@pytest.mark.slow
@both_map_solvers
@pytest.mark.parametrize("size", [12, 60])
def test_a_run_that_ends_at_maxiter_has_jaxopts_gradient(name, size):
    """The map selects by order, so `solve` would check its point, and move it."""
    rng = np.random.default_rng(0)
    matrix, bias = 0.8 * rng.dirichlet(np.ones(size), size), rng.normal(size=size)
    g = lambda x, bias: jnp.maximum(matrix @ x + bias, 0)
    options = {"maxiter": 4} | ({"ridge": 1e-5} if "Anderson" in name else {})

    def result(module, **more):
        solver = getattr(module, name)(g, **options, **more)
        loss = lambda bias: (solver.run(jnp.zeros(size), bias).params ** 2).sum()
        return jax.jit(jax.value_and_grad(loss))(bias)

    exact = result(jaxopt, implicit_diff_solve=jaxopt.linear_solve.solve_lu)
    for ours, theirs in zip(result(compat), exact, strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("history_size", [1, 3])
def test_the_wrapper_takes_our_plain_iteration_with_aux(history_size):
    g = lambda x: (layer(x, BIAS), x.sum())
    inner = compat.FixedPointIteration(g, has_aux=True, tol=1e-9, maxiter=500)
    solver = compat.AndersonWrapper(inner, history_size, implicit_diff=False)
    x, state = solver.run(START)
    assert_allclose(layer(x, BIAS), x, atol=1e-8)
    assert_allclose(state.solver_state.aux, x.sum(), atol=1e-7)


@pytest.mark.parametrize(
    "name, options",
    [
        ("AndersonAcceleration", {}),
        ("AndersonAcceleration", {"implicit_diff": False}),
        ("FixedPointIteration", {"implicit_diff_solve": jaxopt.linear_solve.solve_lu}),
    ],
    ids=["implicit", "unrolled", "own linear solve"],
)
@pytest.mark.slow
def test_gradients_follow_the_implicit_function_theorem(name, options):
    def total(bias):
        solver = getattr(compat, name)(layer, tol=1e-12, maxiter=300, **options)
        x = solver.run(START, bias=bias).params
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(total, has_aux=True))(BIAS)
    assert_allclose(layer(x, BIAS), x, atol=1e-11)
    assert_allclose(gradient, exact_jacobian(x).sum(0), rtol=1e-6)


@pytest.mark.slow
def test_a_python_loop_has_implicit_derivatives_too():
    # One iteration from the fixed point: unrolled, the derivative would be x = 2.
    solver = compat.FixedPointIteration(lambda x, a: a * x + 1, jit=False)
    assert jax.grad(lambda a: solver.run(2.0, a).params)(0.5) == pytest.approx(4)


@pytest.mark.slow
def test_batched_gradients_are_jaxopts():
    def gradients(module):
        solver = module.FixedPointIteration(layer, tol=1e-10, maxiter=500)
        total = lambda bias: solver.run(START, bias).params.sum()
        return jax.jit(jax.vmap(jax.grad(total)))(jnp.stack([BIAS, 2 * BIAS]))

    # JAXopt's linear solve stops at a relative residual of 1e-5.
    assert_allclose(gradients(compat), gradients(jaxopt), rtol=1e-3)


def test_forward_mode_and_closures_work_unlike_in_jaxopt():
    def solution(bias):
        g = lambda x: layer(x, bias)
        return compat.FixedPointIteration(g, tol=1e-12, maxiter=500).run(START).params

    x, tangent = jax.jvp(solution, (BIAS,), (jnp.ones(12),))
    assert_allclose(tangent, exact_jacobian(x).sum(1), rtol=1e-8)


@pytest.mark.slow
def test_the_default_ridge_does_not_stall_on_a_small_scale():
    rates = jnp.array([0.99, 0.9, 0.5])
    g = lambda x: rates * x + 1e-6
    run = lambda module: module.AndersonAcceleration(g, tol=1e-12).run(jnp.zeros(3))
    assert_allclose(run(compat).params, 1e-6 / (1 - rates), rtol=1e-6)
    assert run(jaxopt).state.error > 1e-7


def test_dependent_residuals_give_no_nan_and_float32_stays():
    solver = compat.AndersonAcceleration(jnp.cos, tol=1e-7)
    x, state = solver.run(np.float32(1))
    assert x.dtype == state.error.dtype == state.residual_gram.dtype == np.float32
    assert state.iter_num > solver.history_size
    assert x == pytest.approx(0.7390851332, abs=2e-7)


@both_map_solvers
def test_without_jit_the_map_may_be_numpy(name):
    g = lambda x, label: np.tanh(MATRIX @ np.asarray(x) + np.asarray(BIAS))
    x, state = getattr(compat, name)(g, jit=False, maxiter=500).run(START, "a string")
    assert state.error <= 1e-5
    assert_allclose(g(x, None), x, atol=1e-4)


def test_nan_ends_the_run_and_shows_in_the_error(capsys):
    _, state = compat.FixedPointIteration(lambda x: jnp.log(x / 2), verbose=True).run(1)
    jax.effects_barrier()
    assert np.isnan(state.error) and state.iter_num == 2
    assert capsys.readouterr().out.splitlines()[1].endswith("iteration 2, error nan")


@pytest.mark.parametrize(
    "option",
    [{"history_size": 1}, {"mixing_frequency": 0}, {"ridge": -1}, {"unroll": 7}],
)
def test_a_bad_argument_is_named(option):
    with pytest.raises(ValueError, match=f"{min(option)} must be"):
        compat.AndersonAcceleration(jnp.cos, **option)


@both_map_solvers
def test_a_forgotten_has_aux_is_named(name):
    with pytest.raises(ValueError, match="has_aux=True"):
        getattr(compat, name)(lambda x: (x, 1.0)).run(START)
