"""Implicit derivatives of `solve`, against the implicit function theorem in NumPy."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, member, method_names
from jax import lax

import jaxaap

SIZE = 8
_rng = np.random.default_rng(4)
BASIS = np.linalg.qr(_rng.normal(size=(SIZE, SIZE)))[0]
WEIGHTS = 0.7 * np.linalg.qr(_rng.normal(size=(SIZE, SIZE)))[0]
FORCING, PROBE, DIRECTION = _rng.normal(size=(3, SIZE)) / 2
every_name = method_names(*(name for name in METHODS if name != "windowed"))


def solve(g, x0, args=(), name="picard", **options):
    """Use one method for the fixed point and for its derivatives."""
    options.setdefault("adjoint", jaxaap.Implicit(METHODS[name]))
    return jaxaap.solve(g, x0, args, METHODS[name], **options)


def dense(forcing, weights=WEIGHTS, bend=1.0):
    """The fixed point of x = tanh(W x + b), and its Jacobian in b."""
    x = np.zeros(SIZE)
    for _ in range(200):
        x = np.tanh(weights @ x + forcing) if bend else weights @ x + forcing
    slopes = np.diag(1 - bend * x**2)
    return x, np.linalg.solve(np.eye(SIZE) - slopes @ weights, slopes)


def dense_gradient(forcing):
    return PROBE @ dense(forcing)[1]


def dense_hessian(forcing):
    """By complex steps, which are exact to rounding."""
    steps = 1e-30j * np.eye(SIZE)
    return np.array([dense_gradient(forcing + step).imag for step in steps]) / 1e-30


@jax.custom_vjp
def reverse_tanh(x):
    return jnp.tanh(x)


reverse_tanh.defvjp(lambda x: (jnp.tanh(x),) * 2, lambda y, dy: (dy * (1 - y**2),))


def with_eigenvalue(largest):
    return BASIS * np.append(largest, np.linspace(-0.5, 0.6, SIZE - 1)) @ BASIS.T


# Each is a member of one batch in float32, so that a method compiles once.
PLAIN = {"weights": WEIGHTS, "forcing": FORCING, "bend": 1.0, "x0": np.zeros(SIZE)}
PLAIN |= {"cotangent": PROBE, "aux_cotangent": 0.0, "rtol": 1e-5}
AFFINE = PLAIN | {"bend": 0.0, "forcing": 0 * FORCING}
CASES = {
    "plain": PLAIN,
    "tiny cotangent": PLAIN | {"cotangent": 1e-20 * PROBE},
    "huge cotangent": PLAIN | {"cotangent": 1e20 * PROBE},
    "zero cotangent": PLAIN | {"cotangent": 0 * PROBE},
    "warm start": PLAIN | {"x0": dense(FORCING)[0]},
    "loss of aux": PLAIN | {"aux_cotangent": 0.7},
    "tolerance below rounding": PLAIN | {"rtol": 0.0},
    "constant": PLAIN | {"weights": 0 * WEIGHTS},
    "slow": AFFINE | {"weights": with_eigenvalue(0.98), "rtol": 1e-6},
    "singular": AFFINE | {"weights": with_eigenvalue(1.0)},
    "identity": AFFINE | {"weights": np.eye(SIZE)},
    "cotangent of nan": PLAIN | {"cotangent": np.nan * PROBE},
}
FAILURES = ["singular", "identity", "cotangent of nan"]


@cache
def pulled_back(name):
    def pull_back(case, key, one):
        def layer(weights, forcing, x0):
            def g(x):  # It closes over differentiated values, an integer and a key.
                gain = jax.random.uniform(key, (), x.dtype, one, one)
                inner = weights @ x + gain * forcing
                image = jnp.where(case["bend"], reverse_tanh(inner), inner)
                return image, {
                    "overlap": x @ forcing,
                    "largest": x.argmax(),
                    "key": key,
                }

            adjoint = jaxaap.Implicit(METHODS[name], rtol=case["rtol"])
            solution = solve(g, x0, name=name, has_aux=True, adjoint=adjoint)
            return (solution.value, solution.aux["overlap"]), solution.aux["largest"]

        inputs = (case["weights"], case["forcing"], case["x0"])
        _, pullback, largest = jax.vjp(layer, *inputs, has_aux=True)
        return pullback((case["cotangent"], case["aux_cotangent"])), largest

    batch = jax.tree.map(lambda *leaves: np.float32(leaves), *CASES.values())
    keys = jax.random.split(jax.random.key(0), len(CASES))
    results = jax.jit(jax.vmap(pull_back))(batch, keys, np.ones(len(CASES), int))
    return {label: member(results, i) for i, label in enumerate(CASES)}


@every_name
def test_reverse_mode_agrees_with_dense_algebra(name):
    for label in CASES.keys() - FAILURES:
        case = CASES[label]
        x, jacobian = dense(case["forcing"], case["weights"], case["bend"])
        share = case["aux_cotangent"]
        through_x = (case["cotangent"] + share * case["forcing"]) @ jacobian
        expected = (np.outer(through_x, x), through_x + share * x, 0)
        gradients, largest = pulled_back(name)[label]
        assert largest == x.argmax()
        atol = 2e-4 * np.abs(through_x).max()
        for a, b in zip(gradients, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=atol, err_msg=label)


@every_name
def test_failed_linear_solve_gives_nan(name):
    for label in FAILURES:
        (_, in_forcing, _), _ = pulled_back(name)[label]
        assert np.isnan(in_forcing).all(), label


def loss(forcing, name="picard"):
    g = lambda x: jnp.tanh(WEIGHTS @ x + forcing)
    return solve(g, jnp.zeros(SIZE), name=name).value @ PROBE


def hessian(f):
    return jax.hessian(f), dense_hessian(FORCING)


def jvp(f):
    slope = lambda b: jax.jvp(f, (b,), (DIRECTION,))[1]
    return slope, dense_gradient(FORCING) @ DIRECTION


def grad_of_grad(f):
    slope = lambda b: jax.grad(f)(b) @ DIRECTION
    return jax.grad(slope), dense_hessian(FORCING) @ DIRECTION


def grad_of_jvp(f):
    return jax.grad(jvp(f)[0]), dense_hessian(FORCING) @ DIRECTION


def grad_of_vmap(f):
    total = lambda b: jax.vmap(f)(jnp.stack([b, 2 * b])).sum()
    return jax.grad(total), dense_gradient(FORCING) + 2 * dense_gradient(2 * FORCING)


def grad_of_scan(f):
    chain = lambda b: lax.scan(lambda c, _: (f(b + c), None), 0.0, length=2)[0]
    second = dense_gradient(FORCING + dense(FORCING)[0] @ PROBE)
    return jax.grad(chain), second + second.sum() * dense_gradient(FORCING)


def grad_of_checkpoint(f):
    return jax.grad(jax.checkpoint(f)), dense_gradient(FORCING)


def grad_of_outer_solve(f):
    outer = lambda b: solve(lambda c: f(b + c) / 4, 0.0).value
    c = 0.0
    for _ in range(40):
        c = dense(FORCING + c)[0] @ PROBE / 4
    slopes = dense_gradient(FORCING + c) / 4
    return jax.grad(outer), slopes / (1 - slopes.sum())


# A transformation sees the derivative rule and never the method inside it.
@pytest.mark.parametrize(
    ("transformation", "name"),
    [
        (hessian, "default"),
        (jvp, "newton"),
        (grad_of_grad, "picard"),
        (grad_of_jvp, "picard"),
        (grad_of_vmap, "aap"),
        (grad_of_scan, "squarem"),
        (grad_of_checkpoint, "broyden"),
        (grad_of_outer_solve, "picard"),
    ],
)
@pytest.mark.slow
def test_transformations_agree_with_dense_algebra(transformation, name):
    function, expected = transformation(lambda forcing: loss(forcing, name))
    np.testing.assert_allclose(jax.jit(function)(FORCING), expected, atol=1e-9)


def geometric(g=lambda x, a: a * x + 1, **options):
    """The function 1 / (1 - a), whose derivatives at a half are 4, 16 and 96."""
    return lambda a: solve(g, 0.0, (a,), **options).value


@pytest.mark.slow
def test_third_derivative():
    third = jax.jacfwd(jax.grad(jax.jacfwd(geometric())))
    np.testing.assert_allclose(jax.jit(third)(0.5), 96, rtol=1e-9)


@pytest.mark.slow
def test_parameter_that_reaches_one_leaf_of_a_complex_state():
    def g(x, a):
        return {"z": 0.5j * x["z"].conj() + a, "size": abs(x["z"]) ** 2, "idle": 1.0}

    x0 = {"z": 0j, "size": 0.0, "idle": 0.0}
    found = jax.grad(lambda a: solve(g, x0, (a,)).value["size"])(1 + 2j)
    expected = jax.grad(lambda a: abs((a + 0.5j * a.conj()) / 0.75) ** 2)(1 + 2j)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_schedules_and_projections_may_close_over_tracers():
    def value(a):
        method = jaxaap.Picard(damping=lambda step: a)
        options = {"adjoint": jaxaap.Implicit(method), "project": lambda x: x.clip(a)}
        return jaxaap.solve(lambda x: a * x + 1, a, (), method, **options).value

    slopes = jax.vmap(jax.grad(jax.jit(value)))(jnp.array([0.5, 0.75]))
    np.testing.assert_allclose(slopes, [4, 16], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.versioned
def test_map_with_a_while_loop_has_forward_mode():
    def g(x, a):
        return lax.while_loop(lambda y: y < x / 4 + 1, lambda y: y + a * x + 1, 0.0)

    np.testing.assert_allclose(jax.jacfwd(geometric(g))(0.5), 4, rtol=1e-9)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.grad(geometric(g))(0.5)


def with_backward(backward):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (backward(cotangent),))
    return lambda x, a: identity(a) * identity(x) + 1


@pytest.mark.slow
@pytest.mark.versioned
def test_backward_function_that_clips_is_obeyed():
    function = geometric(with_backward(lambda c: c.clip(-10, 10)), name="newton")
    slope = jax.jit(jax.grad(function))
    np.testing.assert_allclose([slope(0.5), slope(0.75)], [4, 10], rtol=1e-9)


@pytest.mark.slow
def test_backward_function_on_the_host_gives_reverse_mode_alone():
    copy = lambda c: jax.pure_callback(np.copy, c, c, vmap_method="expand_dims")
    function = geometric(with_backward(copy))
    slopes = jax.vmap(jax.grad(function))(jnp.array([0.5, 0.75]))
    np.testing.assert_allclose(slopes, [4, 16], rtol=1e-9)
    with pytest.raises(TypeError, match="rules out second derivatives"):
        jax.grad(jax.grad(function))(0.5)
    with pytest.raises(Exception, match="Give the function a custom_jvp"):
        jax.jvp(function, (0.5,), (1.0,))[1].block_until_ready()


@pytest.mark.parametrize(
    ("dtype", "name"), [(jnp.bfloat16, "default"), (jnp.float16, "picard")]
)
@pytest.mark.slow
def test_half_precision(dtype, name):
    def total(forcing):
        g = lambda x: jnp.tanh(WEIGHTS.astype(dtype) @ x + forcing)
        return solve(g, 0 * forcing, name=name).value @ PROBE.astype(dtype)

    gradient = jax.jit(jax.grad(total))(FORCING.astype(dtype))
    assert gradient.dtype == dtype
    atol = 2 * float(jnp.finfo(dtype).eps) ** 0.75
    np.testing.assert_allclose(np.float64(gradient), dense_gradient(FORCING), atol=atol)


@pytest.mark.slow
def test_derivative_traces_under_strict_promotion_and_leaks_no_tracer():
    def total(a):
        return jaxaap.solve(lambda x: a * x + 1, jnp.ones(3, "float32")).value.sum()

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        assert jax.eval_shape(jax.grad(total), np.float32(0.5)).dtype == "float32"


def test_throw_works_under_differentiation():
    slopes = jax.jit(jax.vmap(jax.grad(geometric(throw=True))))
    np.testing.assert_allclose(slopes(jnp.array([0.5, 0.75])), [4, 16], rtol=1e-9)
    with pytest.raises(Exception, match="The solve ended with MAX_EVALS"):
        slopes(jnp.array([0.5, 1.0])).block_until_ready()


@pytest.mark.parametrize(("strict", "short"), [(True, np.nan), (False, 3.5)])
def test_budget_and_tolerance_of_the_derivative_are_its_own(strict, short):
    @jax.jit
    def run(**settings):
        adjoint = jaxaap.Implicit(jaxaap.Picard(), strict=strict, **settings)
        return jax.value_and_grad(geometric(adjoint=adjoint))(0.5)

    # Picard's iterates for the derivative are 2, 3, 3.5, 3.75, ...
    np.testing.assert_allclose(run(rtol=1e-12, max_evals=99), [2, 4])
    np.testing.assert_allclose(run(rtol=1e-12, max_evals=3), [2, short])
    np.testing.assert_allclose(run(rtol=0.1, max_evals=99), [2, 3.75])


def test_derivative_is_accelerated_and_linearises_g_once():
    calls = []

    def g(x, forcing):
        jax.debug.callback(lambda: calls.append(None))
        return with_eigenvalue(0.999) @ x + forcing

    def total(forcing):
        adjoint = jaxaap.Implicit(max_evals=100)  # Picard needs 20,000.
        solution = jaxaap.solve(g, 0 * forcing, (forcing,), adjoint=adjoint)
        return solution.value @ PROBE, solution.num_evals

    gradient, num_evals = jax.jit(jax.grad(total, has_aux=True))(FORCING)
    expected = np.linalg.solve(np.eye(SIZE) - with_eigenvalue(0.999), PROBE)
    np.testing.assert_allclose(gradient, expected, rtol=1e-7)
    jax.effects_barrier()
    assert len(calls) <= num_evals + 2  # Once in x, and once in the parameters.


@pytest.mark.parametrize(("num_steps", "damping"), [(1, 1.0), (4, 0.6)])
def test_phantom_is_the_derivative_of_damped_steps_at_the_solution(num_steps, damping):
    def value(forcing):
        g = lambda x: jnp.tanh(WEIGHTS @ x + forcing)
        return solve(g, 0 * forcing, adjoint=jaxaap.Phantom(num_steps, damping)).value

    x, _ = dense(FORCING)
    slopes, expected = np.diag(1 - x**2), np.zeros((SIZE, SIZE))
    for _ in range(num_steps):
        expected += damping * (slopes @ WEIGHTS @ expected + slopes - expected)
    both = jax.jit(lambda b: (jax.jacfwd(value)(b), jax.jacrev(value)(b)))
    np.testing.assert_allclose(both(FORCING), [expected] * 2, atol=1e-10)


@pytest.mark.slow
def test_gradient_memory_is_linear_and_independent_of_the_budget():
    def states(size, budget):
        def total(forcing):
            g = lambda x: jnp.tanh(jnp.roll(x, 1) / 2 + forcing)
            adjoint = jaxaap.Implicit(max_evals=budget)
            solution = jaxaap.solve(g, 0 * forcing, max_evals=budget, adjoint=adjoint)
            return solution.value.sum()

        forcing = jax.ShapeDtypeStruct((size,), np.float32)
        program = jax.jit(jax.grad(total)).lower(forcing).compile()
        return program.memory_analysis().temp_size_in_bytes / (4 * size)

    small, large = states(10**5, budget=30), states(10**6, budget=30_000)
    assert large == pytest.approx(small, rel=0.02)
    assert large < 80  # Two solves, each with a history of about two dozen states.
