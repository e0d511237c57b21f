"""States and batches that are spread over four simulated devices."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, every_method, make_mesh, methods
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxaap

ROWS, COLUMNS = 4096, 3
MIXING = np.array([[0.5, 0.2, 0.0], [-0.1, 0.4, 0.3], [0.2, 0.0, -0.6]])
FORCING = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)"
    r"(?:-start)?\("
)

both_meshes = pytest.mark.parametrize(
    "kind", [AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"]
)


def g(x, forcing):
    """Rows do not interact, so every collective is the solver's own."""
    return jnp.tanh(x @ MIXING + forcing)


def dense_answer(forcing):
    """The fixed point, and the gradient of its sum by the implicit function theorem."""
    x = np.zeros_like(forcing)
    for _ in range(150):
        x = np.tanh(x @ MIXING + forcing)
    slopes = 1 - x**2
    transposed = np.eye(COLUMNS) - MIXING * slopes[..., None, :]
    return x, slopes * np.linalg.solve(transposed, np.ones(COLUMNS))


def value_and_gradient(method):
    def total(forcing):
        adjoint = jaxaap.Implicit(method)
        x0 = jnp.zeros_like(forcing)
        solution = jaxaap.solve(g, x0, (forcing,), method, adjoint=adjoint)
        return solution.value.sum(), solution

    return jax.grad(total, has_aux=True)


def mesh_of(kind):
    return make_mesh((4,), ("devices",), axis_types=(kind,))


def spread(array, kind):
    return jax.device_put(array, NamedSharding(mesh_of(kind), P("devices")))


def sizes(text):
    """The number of entries of each array that a piece of HLO names."""
    shapes = re.findall(r"\b(?:[fsu]\d+|pred)\[([\d,]*)\]", text)
    return [math.prod(int(n) for n in shape.split(",") if n) for shape in shapes]


def assert_stays_sharded(text):
    for shapes, operation in COLLECTIVE.findall(text):
        assert operation == "all-reduce"
        assert max(sizes(shapes)) < ROWS // 4
    assert re.search(rf"[\[,]{ROWS // 4}[\],]", text)
    assert not re.search(rf"[\[,]({ROWS}|{ROWS * COLUMNS})[\],]", text)


def collectives_by_loop(text):
    """Count them in one trip of each loop, from the innermost, where there are any.

    An inner loop of known length counts as part of the one around it. A branch is for
    the first evaluation alone, and does not count.
    """
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {name: body.splitlines() for _, name, body in blocks}
    loops = []

    def count(line):
        total = len(COLLECTIVE.findall(line))
        for name in re.findall(r"%([\w.-]+)", line.partition(" = ")[2]):
            total += sum(map(count, bodies.get(name, [])))
        if total and " while(" in line:
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            loops.extend([] if trips else [total])
            return total * int(trips[1]) if trips else 0
        return 0 if " conditional(" in line else total

    (entry,) = (name for is_entry, name, _ in blocks if is_entry)
    for line in bodies[entry]:
        count(line)
    return loops


def check_sharded_solve(method, kind):
    forcing = spread(FORCING, kind)
    program = jax.jit(value_and_gradient(method)).lower(forcing).compile()
    gradient, solution = program(forcing)
    assert solution.success
    for found, expected in zip(
        (solution.value, gradient), dense_answer(FORCING), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)
        assert found.sharding.is_equivalent_to(forcing.sharding, 2)
    assert_stays_sharded(program.as_text())


@methods("default", "aap", "newton")
@pytest.mark.slow
@pytest.mark.versioned
def test_solve_and_gradient_stay_sharded_on_an_explicit_mesh(method):
    check_sharded_solve(method, AxisType.Explicit)


@methods("default", "newton")
@pytest.mark.slow
def test_solve_and_gradient_stay_sharded_on_an_automatic_mesh(method):
    check_sharded_solve(method, AxisType.Auto)


@every_method
def test_both_drivers_keep_the_types_of_explicit_and_manual_axes(method):
    def with_aux(x, b):
        return g(x, b), (x > 0, 1, 2.0, jax.random.key(0))

    def both(b):
        options = {"has_aux": True, "adjoint": jaxaap.Phantom()}
        solve = lambda b: jaxaap.solve(with_aux, b, (b,), method, **options).value
        trace = jaxaap.iterate(g, b, (b,), method, num_steps=2)
        return jax.jvp(solve, (b,), (b,))[1] + trace.value

    with jax.set_mesh(make_mesh((2, 2), ("a", "b"))):
        forcing = jax.device_put(FORCING, P(("a", "b")))
        mapped = jax.shard_map(
            both, in_specs=P("a"), out_specs=P("a"), axis_names={"a"}
        )
        assert jax.eval_shape(mapped, forcing).sharding.spec[0] == ("a", "b")


def reductions(method, **options):
    forcing = spread(FORCING, AxisType.Auto)
    solve = lambda b: jaxaap.solve(g, jnp.zeros_like(b), (b,), method, **options)
    return collectives_by_loop(jax.jit(solve).lower(forcing).compile().as_text())


def test_auto_reduces_once_per_pair_and_a_few_times_per_sweep():
    # With this goal there is no opening.
    per_pair, per_sweep, _ = reductions(jaxaap.Auto(goal="evaluations"))
    assert per_pair == 1 and per_sweep <= 6


@pytest.mark.slow
def test_aap_reduces_per_sweep_and_anderson_per_evaluation():
    per_step = lambda method: reductions(method, rtol=1e-8)[0]
    textbook = per_step(jaxaap.AAP(m=2))
    assert per_step(jaxaap.AAP(m=7)) == textbook <= 3
    assert 1 <= per_step(jaxaap.AAP(m=7, window=16)) <= 2
    # Its step is one evaluation, where theirs is eight.
    assert per_step(jaxaap.Anderson(m=7)) >= textbook


@both_meshes
@pytest.mark.slow
@pytest.mark.versioned
def test_pure_step_and_iterate_stay_sharded(kind):
    def both(b):
        x0 = jnp.zeros_like(b)
        trace = jaxaap.iterate(g, x0, (b,), jaxaap.AAP(2), num_steps=1)
        return jaxaap.aap_step(g, x0, 2, (b,))[0], trace.value

    forcing = spread(FORCING, kind)
    program = jax.jit(both).lower(forcing).compile()
    assert_stays_sharded(program.as_text())
    iterates = [np.zeros_like(FORCING)]
    for _ in range(3):
        iterates.append(np.tanh(iterates[-1] @ MIXING + FORCING))
    residuals = np.diff(iterates, axis=0).reshape(3, -1)
    weights = np.linalg.solve(residuals @ residuals.T, np.ones(3))
    expected = np.tensordot(weights / weights.sum(), iterates[1:], 1)
    for found in program(forcing):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.slow
def test_leaves_may_lie_differently_and_the_start_need_not_be_sharded():
    def coupled(x, forcing):
        return {"field": x["mean"] / 2 + forcing, "mean": x["field"].mean()}

    forcing = spread(FORCING, AxisType.Explicit)
    x0 = {"field": np.zeros_like(FORCING), "mean": 0.0}
    with jax.set_mesh(forcing.sharding.mesh):
        x = jaxaap.solve(coupled, x0, (forcing,)).value
    np.testing.assert_allclose(x["field"], FORCING + FORCING.mean(), atol=1e-10)
    assert x["field"].sharding.is_equivalent_to(forcing.sharding, 2)


def check_batch(function, kind):
    batch = FORCING[:16].reshape(8, 2, COLUMNS)
    program = jax.jit(function).lower(spread(batch, kind)).compile()
    gradient, solution = program(spread(batch, kind))
    assert np.all(solution.success)
    np.testing.assert_allclose(
        (solution.value, gradient), dense_answer(batch), atol=1e-9
    )
    return COLLECTIVE.findall(program.as_text())


@methods("default")
@pytest.mark.slow
def test_batch_under_shard_map_needs_no_communication(method):
    mapped = jax.shard_map(
        jax.vmap(value_and_gradient(method)),
        mesh=mesh_of(AxisType.Auto),
        in_specs=P("devices"),
        out_specs=P("devices"),
    )
    assert not check_batch(mapped, AxisType.Auto)


@pytest.mark.parametrize(
    ("kind", "name"), [(AxisType.Explicit, "default"), (AxisType.Auto, "picard")]
)
@pytest.mark.slow
@pytest.mark.versioned
def test_sharded_batch_shares_only_the_decision_to_go_on(kind, name):
    collectives = check_batch(jax.vmap(value_and_gradient(METHODS[name])), kind)
    assert {size for shapes, _ in collectives for size in sizes(shapes)} == {1}


def with_local_rows(function, out_specs):
    """Map `function(shift, rows)` over the devices, which share the shift."""
    specs = {"in_specs": (P(), P("devices")), "out_specs": out_specs}
    mapped = jax.shard_map(function, mesh=mesh_of(AxisType.Auto), **specs)
    return lambda shift: mapped(shift, FORCING[:8]).sum()


def test_devices_may_share_parameters_and_settings():
    def solve(shift, forcing):
        method = jaxaap.Picard(0.9)
        adjoint = jaxaap.Implicit(method, rtol=1e-11)
        shifted = lambda x: g(x, forcing + shift)
        x0 = jnp.zeros(forcing.shape)
        return jaxaap.solve(shifted, x0, (), method, adjoint=adjoint, throw=True).value

    slope = jax.jit(jax.grad(with_local_rows(solve, P("devices"))))(0.0)
    np.testing.assert_allclose(slope, dense_answer(FORCING[:8])[1].sum(), rtol=1e-9)


def test_devices_may_share_the_state_and_average_over_their_data():
    def solve(shift, rows):
        averaged = lambda x: g(
            x, jax.lax.pmean((rows + x).mean(0), "devices") - x + shift
        )
        return jaxaap.solve(averaged, jnp.zeros(COLUMNS), (), jaxaap.Picard()).value

    found = jax.jit(jax.value_and_grad(with_local_rows(solve, P())))(0.0)
    np.testing.assert_allclose(found, np.sum(dense_answer(FORCING[:8].mean(0)), 1))


def test_map_that_communicates_between_separate_solves_is_refused():
    def solve(shift, rows):
        return jaxaap.solve(
            lambda x: jax.lax.pmean(x, "devices") / 2 + rows, rows
        ).value

    with pytest.raises(ValueError, match="call solve outside shard_map"):
        jax.eval_shape(with_local_rows(solve, P("devices")), 0.0)
