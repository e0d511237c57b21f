"""Programs as they are lowered for a GPU or a TPU, read and then run on the CPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import METHODS, ON_CPU, make_mesh, only_on_cpu
from jax import export
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxaap
from jaxaap import analysis

RNG = np.random.default_rng(0)
WEIGHTS = np.float32(0.9 * np.linalg.qr(RNG.normal(size=(24, 24)))[0])
INPUTS = np.float32(RNG.normal(size=(8, 24)) / 10)


def layer(z, weights, inputs):
    return jnp.tanh(z @ weights + inputs)


def exact_answer(weights=WEIGHTS, inputs=INPUTS):
    """The fixed point, and the gradient of its sum in the inputs."""
    z, u = np.zeros(inputs.shape), np.zeros(inputs.shape)
    for _ in range(400):
        z = np.tanh(z @ weights + inputs)
    for _ in range(400):
        u = (1 - z**2) * (1 + u @ weights.T)
    return z, u


def value_and_gradient(g=layer, driver=jaxaap.solve, **options):
    def total(inputs):
        solution = driver(g, jnp.zeros_like(inputs), (WEIGHTS, inputs), **options)
        return solution.value.sum(), solution

    return jax.grad(total, has_aux=True)


def lowered(platform, function, *inputs):
    traced = jax.jit(function).trace(*inputs)
    return traced.lower(lowering_platforms=(platform,)).as_text()


def compiled_as(platform, function, *inputs):
    """Compile for the CPU a program that was lowered for another platform."""
    unchecked = [export.DisabledSafetyCheck.platform()]
    options = {"platforms": [platform], "disabled_checks": unchecked}
    exported = export.export(jax.jit(function), **options)(*inputs)
    return jax.jit(exported.call).lower(*inputs).compile()


# Precision


def precisions(function, *inputs):
    """Return those of the products in the program."""
    products = r"stablehlo\.(?:dot_general|convolution).*"
    lines = re.findall(products, lowered("cuda", function, *inputs))
    return {"HIGHEST" if "HIGHEST" in line else "fast" for line in lines}


@jax.custom_jvp
def times_with_jvp(z, weights):
    return z @ weights


times_with_jvp.defjvp(lambda x, dx: (x[0] @ x[1], dx[0] @ x[1] + x[0] @ dx[1]))


@jax.custom_vjp
def times_with_vjp(z, weights):
    return z @ weights


times_with_vjp.defvjp(
    lambda z, w: (z @ w, (z, w)), lambda x, dy: (dy @ x[1].T, x[0].T @ dy)
)


def smoothed(z, weights):
    return jax.lax.conv(z[None, None], weights[None, None, :3, :3], (1, 1), "SAME")[
        0, 0
    ]


@pytest.mark.parametrize(
    "times",
    [
        jnp.matmul,
        *(
            pytest.param(u, marks=pytest.mark.slow)
            for u in (times_with_jvp, times_with_vjp, smoothed)
        ),
    ],
)
def test_products_are_exact_in_a_solve_and_its_gradient(times):
    g = lambda z, weights, inputs: jnp.tanh(times(z, weights) + inputs)
    batched = jax.vmap(value_and_gradient(g))
    assert precisions(batched, INPUTS[None]) == {"HIGHEST"}


@pytest.mark.slow
def test_products_are_exact_in_a_root_and_in_fixed_steps():
    f = lambda z, *args: layer(z, *args) - z
    root = value_and_gradient(f, jaxaap.find_root)
    steps = value_and_gradient(layer, partial(jaxaap.iterate, num_steps=2))
    assert precisions(root, INPUTS[0]) == precisions(steps, INPUTS) == {"HIGHEST"}


def fast_products(function):
    """Count those of the layer, whose weights no product of the solver's resembles."""
    lines = re.findall(r"dot_general.*24x24xf32.*", lowered("cuda", function, INPUTS))
    return sum("HIGHEST" not in line for line in lines), len(lines)


@pytest.mark.slow
def test_each_loose_tolerance_keeps_the_fast_products_of_its_own_solve():
    loose = partial(value_and_gradient, method=jaxaap.Picard(), rtol=1e-3)
    fast, total = fast_products(loose(adjoint=jaxaap.Implicit(rtol=1e-3)))
    assert fast == total > 0
    fast, total = fast_products(loose())
    assert 0 < fast < total


def test_a_precision_that_the_user_has_chosen_is_kept():
    solve = lambda g, u: jaxaap.solve(g, u, (WEIGHTS, u), jaxaap.Picard()).value
    own = lambda z, w, u: jnp.tanh(jnp.dot(z, w, precision="high") + u)
    assert fast_products(partial(solve, own)) == (1, 1)
    with jax.default_matmul_precision("bfloat16"):
        assert fast_products(partial(solve, layer)) == (1, 1)


@pytest.mark.slow
def test_a_jacobian_that_is_formed_is_exact_whatever_was_chosen():
    f = lambda z, *args: layer(z, *args) - z
    with jax.default_matmul_precision("bfloat16"):
        text = lowered("cuda", value_and_gradient(f, jaxaap.find_root), INPUTS[0])
    of_matrices = r"dot_general.*\(tensor<24x24xf32>, tensor<24x24xf32>\).*"
    lines = re.findall(of_matrices, text)
    assert lines and all("HIGHEST" in line for line in lines)


@pytest.mark.slow
def test_products_in_bfloat16_end_soon_and_are_named_as_the_cause():
    def g(z, weights, inputs):
        operands = (u.astype(jnp.bfloat16) for u in (z, weights))
        return jnp.tanh(jnp.dot(*operands, preferred_element_type=z.dtype) + inputs)

    with pytest.warns(RuntimeWarning, match="STALLED.*precision for the matrix"):
        solution = jaxaap.solve(g, 0 * INPUTS, (WEIGHTS, INPUTS))
    assert solution.num_evals < (400 if ON_CPU else 800)
    assert_allclose(solution.value, exact_answer()[0], atol=0.02)


def test_float64_inside_a_float32_map():
    def g(x):
        with jax.enable_x64(True):
            return (0.5 * jnp.cos(x.astype("float64")) + 0.1).astype("float32")

    with jax.enable_x64(False):
        x = jaxaap.solve(g, 0.0, method=jaxaap.Picard()).value
    assert_allclose(x, 0.5 * np.cos(x) + 0.1, rtol=1e-6)


@pytest.mark.slow
def test_a_bfloat16_momentum_is_accelerated():
    loss = lambda p: jnp.sum(np.float32([1, 0.1, 0.01]) * (p - 1) ** 2)
    optimizer = jaxaap.accelerate(optax.sgd(0.3, 0.5, accumulator_dtype="bfloat16"))

    def step(_, carry):
        update, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return carry[0] + update, state

    start = np.zeros(3, np.float32)
    end, _ = jax.lax.fori_loop(0, 60, step, (start, optimizer.init(start)))
    assert_allclose(end, 1, atol=1e-3)  # The optimizer alone is 0.5 off.


# Waits for the host


def waits(text):
    """Return the branches and the loops of unknown length, each with those inside."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: body.splitlines() for _, name, body in blocks}

    def of_line(line):
        names = re.findall(r"%([\w.-]+)", line.partition(" = ")[2])
        inner = [u for name in names for u in of_body(name)]
        if " conditional(" in line:
            return [("branch", inner)]
        is_open = " while(" in line and "known_trip_count" not in line
        return [("loop", inner)] if is_open else inner

    of_body = lambda name: [u for line in bodies.get(name, []) for u in of_line(line)]
    (entry,) = (name for is_entry, name, _ in blocks if is_entry)
    return of_body(entry)


def loops_in(found):
    for kind, inner in found:
        yield from [inner] if kind == "loop" else []
        yield from loops_in(inner)


@pytest.mark.parametrize("batch", [(), (2,)], ids=["alone", "vmap"])
@pytest.mark.parametrize("goal", ["time", "evaluations"])
@pytest.mark.slow
@pytest.mark.versioned
def test_a_gpu_waits_once_for_each_tested_point_and_once_for_each_sweep(goal, batch):
    method = jaxaap.Auto(goal=goal)
    function = value_and_gradient(method=method, adjoint=jaxaap.Implicit(method))
    inputs = np.broadcast_to(INPUTS, (*batch, *INPUTS.shape))
    program = compiled_as("cuda", jax.vmap(function) if batch else function, inputs)
    points = []
    sweeps = [("loop", points)]
    restarts = [("loop", sweeps)]
    loops = list(loops_in(waits(program.as_text())))
    assert loops.count(sweeps) == 2
    assert all(loop in (points, sweeps, restarts) for loop in loops)

    gradient, solution = program(inputs)
    assert solution.success.all()
    for found, expected in zip((solution.value, gradient), exact_answer(), strict=True):
        assert_allclose(found, np.broadcast_to(expected, found.shape), atol=2e-4)


@pytest.mark.slow
@only_on_cpu
def test_a_map_that_is_costly_on_a_cpu_gets_strides_on_a_gpu(monkeypatch):
    def copies_of_the_map():
        jax.clear_caches()
        g = lambda x: jnp.tanh(jnp.outer(x, x) + 1).mean(0)
        text = lowered("cuda", lambda x: jaxaap.solve(g, x).value, np.zeros(300))
        return text.count("stablehlo.tanh")

    assert copies_of_the_map() == 1
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert copies_of_the_map() > 1
    jax.clear_caches()


# TPUs


def solves_and_roots(method):
    inputs, weights = np.float64(INPUTS[0]), np.float64(WEIGHTS)
    f = lambda z, *args: layer(z, *args) - z
    few = lambda z, _, u: f(z, weights[:5, :5], u)
    bracketed = lambda u: (
        jaxaap.find_root(lambda x: x**3 - u, 0.0, bracket=(0, 9)).value
    )
    return {
        "solve": (value_and_gradient(method=method), inputs),
        "root": (value_and_gradient(f, jaxaap.find_root), inputs),
        "roots": (
            jax.vmap(value_and_gradient(few, jaxaap.find_root)),
            inputs[None, :5],
        ),
        "bracket": (bracketed, 2.0),
        "diagnose": (lambda u: analysis.diagnose(layer, u, (weights, u)), inputs),
    }


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("solve", method) for method in METHODS),
        *((name, "default") for name in ("root", "roots", "bracket", "diagnose")),
    ],
)
@pytest.mark.slow
def test_float64_needs_no_operation_that_a_tpu_lacks(name, method):
    text = lowered("tpu", *solves_and_roots(METHODS[method])[name])
    assert not re.search(r"(bitcast_convert|LuDecomposition).*[fi]64>", text)
    assert not re.search(r"lapack|callback", text)


@pytest.mark.parametrize("method", ["default", "broyden"])
@pytest.mark.slow
def test_the_float64_program_of_a_tpu_is_right(method):
    function, inputs = solves_and_roots(METHODS[method])["solve"]
    gradient, solution = compiled_as("tpu", function, inputs)(inputs)
    assert_allclose((solution.value, gradient), exact_answer(inputs=inputs), atol=1e-10)


@pytest.mark.parametrize("name", ["random", "rotation", "identity", "one"])
@pytest.mark.slow
def test_the_eigenvalues_for_a_tpu_are_lapacks(name):
    from scipy.linalg import hessenberg

    from jaxaap.analysis._dense import eigenvalues_by_qr

    matrix = {
        "random": hessenberg(RNG.normal(size=(40, 40)) / 6),
        "rotation": np.roll(np.eye(8), 1, 0),
        "identity": np.eye(5),
        "one": np.array([[0.3]]),
    }[name]
    gaps = abs(eigenvalues_by_qr(matrix)[:, None] - np.linalg.eigvals(matrix))
    assert max(gaps.min(0).max(), gaps.min(1).max()) < 1e-4


def test_a_swallowed_error_leaves_the_status_and_nan(monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", lambda *_: jnp.array(False))
    options = {"method": jaxaap.Picard(), "max_evals": 40, "throw": True}
    solve = lambda rate: jaxaap.solve(lambda x: rate * x + 1, 0.0, **options)
    solution = jax.jit(jax.vmap(solve))(np.array([0.1, 1.0]))
    assert solution.status.tolist() == [0, jaxaap.Status.MAX_EVALS]
    assert_allclose(solution.value, [1 / 0.9, np.nan])


# The derivative of a maximum

CAPITAL = np.linspace(0.1, 0.6, 300, dtype=np.float32)
UTILITY = np.log(np.maximum(CAPITAL[:, None] ** 0.3 - CAPITAL, 1e-9))


def bellman(values, discount, utility):
    return (utility + discount * values).max(1)


def mesh_of(kind):
    return make_mesh((4,), ("d",), (kind,))


def in_shard_map():
    specs = {"in_specs": (P(), P(), P("d")), "out_specs": P("d")}
    return jax.shard_map(bellman, mesh=mesh_of(AxisType.Auto), **specs), UTILITY


def on_explicit_mesh(spec):
    mesh = mesh_of(AxisType.Explicit)
    whole = partial(jax.sharding.reshard, out_shardings=jax.NamedSharding(mesh, P()))
    utility = jax.device_put(UTILITY, jax.NamedSharding(mesh, spec))
    return lambda values, *args: bellman(whole(values), *args), utility


def in_a_rule():
    g = jax.custom_jvp(bellman)
    g.defjvp(partial(jax.jvp, bellman))
    return g, UTILITY


@pytest.mark.parametrize(
    "make",
    [
        in_shard_map,
        partial(on_explicit_mesh, P("d")),
        partial(on_explicit_mesh, P(None, "d")),
        in_a_rule,
    ],
    ids=["shard_map", "explicit rows", "explicit columns", "custom_jvp"],
)
@pytest.mark.slow
@pytest.mark.versioned
def test_the_derivative_of_a_maximum_is_right_wherever_it_stands(make):
    values = np.zeros(300)
    for _ in range(3000):
        values = bellman(values, 0.99, UTILITY)
    moves = np.eye(300)[(UTILITY + 0.99 * values).argmax(1)]
    expected = np.linalg.solve(np.eye(300) - 0.99 * moves, moves @ values).mean()

    g, utility = make()
    mean = lambda b, u: jaxaap.solve(g, 0 * CAPITAL, (b, u)).value.mean()
    # Only optimised code has the fused multiply-add that spoils JAX's own derivative.
    options = {"xla_backend_optimization_level": 3}
    slope = jax.jit(jax.grad(mean), compiler_options=options)(np.float32(0.99), utility)
    assert_allclose(slope, expected, rtol=1e-3)


def test_a_comparison_with_a_maximum_along_another_axis_keeps_its_meaning():
    table = np.array([[1.0, 3.0], [3.0, 2.0]]) + np.array([[0.0], [1.0]])

    def total(b):
        values = lambda x: table + 0 * x
        g = lambda x: x / 2 + b * (values(x) == values(x).max(1))
        return jaxaap.solve(g, 0 * table, method=jaxaap.Picard()).value.sum()

    assert jax.grad(total)(1.0) == 2 * (table == table.max(1)).sum() == 0
