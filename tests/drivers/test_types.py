"""The kinds of state and arguments that work, and the errors for those that do not."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, PICARD, every_method, member, methods, with_method
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxaap

DOTTIE = 0.7390851332151607
MATRIX = np.array([[0.3, -0.2, 0.1], [0.0, 0.4, 0.2], [-0.3, 0.1, 0.2]])
OFFSET = np.array([1.0, -2.0, 0.5])
PLAIN = jaxaap.Implicit(PICARD)


class Pair(NamedTuple):
    left: object
    right: object


def cosine(tree):
    return jax.tree.map(jnp.cos, tree)


def dtypes(tree):
    return jax.tree.map(lambda leaf: leaf.dtype, tree)


def strictly(function, *args):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return function(*args)


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        (1, np.float64),
        (0.5, np.float64),
        (True, np.float64),
        (0.5 + 0j, np.complex128),
        (np.float32(0.5), np.float32),
        (np.array(1), np.float64),
        (np.arange(2, dtype=np.uint8), np.float64),
        (np.ones(2), np.float64),
    ],
    ids=repr,
)
def test_python_and_numpy_starts(x0, dtype):
    solution = jaxaap.solve(jnp.cos, x0, method=PICARD)
    assert solution.success
    assert (solution.value.dtype, solution.value.shape) == (dtype, np.shape(x0))
    assert_allclose(solution.value, DOTTIE, rtol=np.finfo(dtype).eps ** 0.7)


@every_method
def test_awkward_pytree_keeps_its_structure_and_dtypes(method):
    def solve(start):
        x0 = {
            "nested": {"none": None, "pair": Pair(start, np.ones((2, 1), np.float32))},
            "empty": (np.zeros((0, 3), np.float32), [], {}),
            "integer": 1,
        }
        return jaxaap.solve(cosine, x0, method=method)

    solution = member(strictly(jax.vmap(solve), np.array([0.5, 1.0])), 0)
    assert solution.success
    assert dtypes(solution.value) == {
        "nested": {"none": None, "pair": Pair(np.float64, np.float32)},
        "empty": (np.float32, [], {}),
        "integer": np.float64,
    }
    assert solution.value["empty"][0].shape == (0, 3)
    for leaf in jax.tree.leaves(solution.value):
        assert_allclose(leaf, DOTTIE, rtol=2e-5)


def test_pure_functions_and_iterate_keep_structure_and_dtypes():
    x0 = {"a": np.float32(1), "b": [None, np.ones(0), np.ones(2)], "c": np.complex64(1)}
    x, info = strictly(jaxaap.aap_step, cosine, x0, 2)
    trace = strictly(partial(jaxaap.iterate, num_steps=2), cosine, x0)
    assert dtypes(x) == dtypes(trace.value) == dtypes(x0)
    assert info.alpha.shape == (3,)
    assert_allclose(trace.value["c"], DOTTIE, atol=1e-3)


@every_method
def test_float32_solve_computes_nothing_in_float64(method):
    solve = lambda x0: jaxaap.solve(jnp.cos, x0, method=method, rtol=1e-5)
    traced = strictly(jax.jit(solve).trace, np.ones(3, np.float32))
    assert traced.out_info.value.dtype == traced.out_info.residual_norm.dtype
    assert traced.out_info.value.dtype == np.float32
    assert "xf64>" not in traced.lower().as_text()


def test_float32_state_stays_float32_beside_float64_arguments():
    method = jaxaap.AAP(m=2, damping=np.float64(0.9))
    g = lambda x, a, b: a @ x + b
    x0, rtol = np.zeros(3, np.float32), np.float64(1e-6)
    solution = jaxaap.solve(g, x0, (MATRIX, OFFSET), method, rtol=rtol)
    assert solution.value.dtype == np.float32
    assert_allclose(solution.value, np.linalg.solve(np.eye(3) - MATRIX, OFFSET), 1e-5)


def test_works_with_x64_off():
    with jax.enable_x64(False):
        solution = jaxaap.solve(jnp.cos, np.ones(2), method=PICARD)
    assert solution.success
    assert solution.value.dtype == np.float32


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *[with_method(name, name, "float16", id=f"{name}-float16") for name in METHODS],
        *[(name, "bfloat16") for name in ("default", "anderson", "newton")],
    ],
)
@pytest.mark.slow
def test_half_precision_state_is_summed_in_float32(name, dtype):
    # The squared norm of this state is far beyond the range of float16.
    starts = np.linspace([0, 300], [300, 100], 2000).T.astype(jnp.dtype(dtype))
    g = lambda x: 300 * jnp.cos(x / 300)
    solution = jax.vmap(lambda x0: jaxaap.solve(g, x0, method=METHODS[name]))(starts)
    assert np.all(solution.status == jaxaap.Status.CONVERGED)
    assert (solution.value.dtype, solution.residual_norm.dtype) == (dtype, np.float32)
    error = np.asarray(solution.value, float) / 300 - DOTTIE
    assert np.sqrt(np.mean(error**2)) <= float(jnp.finfo(dtype).eps) ** 0.75


@every_method
def test_complex_state_with_and_without_conjugation(method):
    a, b = MATRIX * (0.6 + 0.7j), OFFSET + 1j * OFFSET[::-1]

    def solve(c):
        g = lambda z: a @ z + c * z.conj() + b
        return jaxaap.solve(g, np.zeros(3, complex), method=method)

    couplings = np.array([0, 0.3j])
    solution = strictly(jax.vmap(solve), couplings)
    assert solution.success.all()
    for c, value in zip(couplings, solution.value, strict=True):
        linear, conjugate = np.eye(3) - a, -c * np.eye(3)
        system = np.block([[linear, conjugate], [conjugate.conj(), linear.conj()]])
        assert_allclose(value, np.linalg.solve(system, np.r_[b, b.conj()])[:3], 1e-10)


def test_complex_derivative_is_that_of_the_closed_form():
    g = lambda z, c: c * z.conj() + 1j
    solve = lambda c: jaxaap.solve(g, 0j, (c,), PICARD)
    closed_form = lambda c: (1j - 1j * c) / (1 - c * c.conj())
    loss = lambda z: z.real + 2 * z.imag**2
    c = jnp.array(0.3 + 0.4j)
    gradient = jax.grad(lambda c: loss(solve(c).value))(c)
    assert_allclose(gradient, jax.grad(lambda c: loss(closed_form(c)))(c), rtol=1e-9)


def busy_map(x, numbers, key, mode, activation, sparse, layer):
    assert mode == "shifted"
    for _ in range(numbers["repeats"]):
        x = sparse @ x
    x = jnp.where(numbers["mask"], x, 0)[numbers["order"]]
    noise = jax.random.normal(key, (3,)) if numbers["is_noisy"] else 0
    return activation(layer(x)) + numbers["shift"] + noise


def busy_args(shift, entries, layer):
    numbers = {
        "repeats": 2,
        "is_noisy": True,
        "mask": np.array([True, False, True]),
        "order": jnp.array([2, 0, 1]),
        "shift": shift,
    }
    sparse = BCOO((entries, np.argwhere(MATRIX)), shape=(3, 3))
    return numbers, jax.random.key(0), "shifted", jnp.tanh, sparse, layer


@methods("default", "newton")
@pytest.mark.slow
def test_arguments_of_every_kind_work_and_carry_derivatives(method):
    def solved(floats):
        args = busy_args(*floats)
        solution = jaxaap.solve(busy_map, np.zeros(3), args, method, adjoint=PLAIN)
        return solution.value.sum()

    def unrolled(floats):
        step = lambda _, x: busy_map(x, *busy_args(*floats))
        return jax.lax.fori_loop(0, 60, step, np.zeros(3)).sum()

    layer = eqx.nn.MLP(3, 3, 4, 1, activation=jnp.sin, key=jax.random.key(1))
    floats = (jnp.array(0.5), jnp.array(MATRIX[MATRIX != 0]), layer)
    actual, expected = (
        eqx.filter_jit(eqx.filter_value_and_grad(f))(floats) for f in (solved, unrolled)
    )
    jax.tree.map(partial(assert_allclose, rtol=1e-8, atol=1e-12), actual, expected)


@every_method
def test_arguments_of_every_kind_trace_under_vmap(method):
    layer = eqx.nn.Lambda(jnp.sin)

    def solve(shift):
        args = busy_args(shift, MATRIX[MATRIX != 0], layer)
        return jaxaap.solve(busy_map, np.zeros(3), args, method).value

    assert jax.eval_shape(jax.vmap(solve), np.ones(2)).shape == (2, 3)


def test_static_arguments_that_compare_equal_are_told_apart():
    g = lambda x, flag: x / 2 + len(repr(flag))
    values = [jaxaap.solve(g, 0.0, (flag,), PICARD).value for flag in (1, True)]
    assert_allclose(values, [2, 8])


def test_module_may_be_the_map():
    layer = eqx.nn.Linear(3, 3, key=jax.random.key(0))
    for factor in (1.0, -1.0):
        weights = (factor * jnp.array(MATRIX), jnp.array(OFFSET))
        layer = eqx.tree_at(lambda layer: (layer.weight, layer.bias), layer, weights)
        expected = np.linalg.solve(np.eye(3) - factor * MATRIX, OFFSET)
        assert_allclose(
            jaxaap.solve(layer, np.zeros(3), (), PICARD).value, expected, rtol=1e-10
        )


ENTRY_POINTS = {
    "solve": lambda g, x, args: jaxaap.solve(g, x, args),
    "iterate": lambda g, x, args: jaxaap.iterate(g, x, args, num_steps=1),
    "aap_step": lambda g, x, args: jaxaap.aap_step(g, x, 2, args),
    "picard_sweep": lambda g, x, args: jaxaap.picard_sweep(g, x, 2, args),
}
STATE = {"u": np.ones(2), "v": np.ones(3)}
BAD_PROBLEMS = {
    "array_args": (cosine, STATE, np.ones(2), r"args must be a tuple.*args=\(value,\)"),
    "list_args": (cosine, STATE, [1.0], "args must be a tuple"),
    "no_function": (STATE, cosine, (), "g must be a function"),
    "structure": (lambda x: {"u": x["u"]}, STATE, (), r"g\(x\) has the structure"),
    "extra_output": (lambda x: (x, 1.0), STATE, (), "has_aux"),
    "no_return": (lambda x: None, STATE, (), r"g\(x\) has the structure"),
    "shape": (lambda x: x | {"v": x["u"]}, STATE, (), r"\['v'\].*\(2,\).*\(3,\)"),
    "broadcast": (lambda x: x + np.ones(2), 0.0, (), r"shape \(2,\)"),
    "complex": (lambda x: x | {"u": 1j * x["u"]}, STATE, (), r"\['u'\] is complex"),
    "string_leaf": (cosine, {"name": "text"}, (), r"\['name'\] is a str"),
    "empty": (cosine, {"u": np.ones(0)}, (), "holds no numbers"),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("name", BAD_PROBLEMS)
def test_bad_problem_is_named_at_trace_time(entry_point, name):
    *problem, message = BAD_PROBLEMS[name]
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: ENTRY_POINTS[entry_point](*problem))


solve_cosine = partial(jaxaap.solve, jnp.cos, 1.0)
iterate_cosine = partial(jaxaap.iterate, jnp.cos, 1.0, num_steps=1)
step_cosine = partial(jaxaap.aap_step, jnp.cos, 1.0, m=1)
SIZED = [
    jaxaap.AAP,
    jaxaap.Anderson,
    jaxaap.RestartedAnderson,
    jaxaap.NewtonGMRES,
    jaxaap.Broyden,
    step_cosine,
]
BAD_SETTINGS = [
    *[(function, "m", value) for function in SIZED for value in (0, -1, 2.5, None)],
    *[(jaxaap.AAP, "window", value) for value in (0, 2.5, True)],
    *[(jaxaap.AAP, "damping", value) for value in (-0.5, np.nan, 1j, "half", None)],
    *[(step_cosine, "damping", value) for value in (-0.5, np.ones(2), None)],
    *[(solve_cosine, "rtol", value) for value in (-1e-6, np.nan, np.ones(2), "1e-6")],
    *[(solve_cosine, "atol", value) for value in (-1e-6, np.float32(-1))],
    *[(solve_cosine, "max_evals", value) for value in (0, -5, None)],
    *[(solve_cosine, "method", value) for value in ("aap", jaxaap.AAP)],
    *[(solve_cosine, "project", value) for value in (lambda x: (x, x), 0.0)],
    *[(iterate_cosine, "num_steps", value) for value in (-1, 2.5)],
    (solve_cosine, "adjoint", jaxaap.Implicit),
    (solve_cosine, "has_aux", True),
    (iterate_cosine, "method", "aap"),
    (iterate_cosine, "record", True),
]


@pytest.mark.parametrize(("function", "name", "value"), BAD_SETTINGS)
def test_bad_setting_is_named_at_trace_time(function, name, value):
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
        jax.eval_shape(lambda: function(**{name: value}))


def test_traced_size_is_refused_with_a_remedy():
    with pytest.raises(TypeError, match=r"m must be a Python integer.*static"):
        jax.jit(lambda m: jaxaap.aap_step(jnp.cos, 1.0, m))(2)
