"""A fixed number of steps, differentiated through the iterations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._aap import Point, measure, with_zero_weights
from jaxaap._checks import check_map, check_optional_function, check_size
from jaxaap._jax.cache import compiled
from jaxaap._jax.functions import trace_function, trace_settings, unrolled_map
from jaxaap._jax.jaxprs import repeat
from jaxaap._jax.meshes import may_be_sharded, on_mesh_of, varying_like
from jaxaap._jax.xla import exportable
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space, as_floating, joining
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto import check_method, or_default
from jaxaap._methods.base import Domain, Method, Step
from jaxaap._solve.request import own_derivative_order
from jaxaap._user_functions import trace_g, trace_objective


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trace:
    """The result of `iterate`.

    Attributes:
        value: The point after the last step.
        residual_norm: For each step t, norm(g(x_t) - x_t). Entry 0 is at `x0`.
        gain: For each step, the residual norm that the method's linear model predicts
            over the one at its start; the paper's theta. One for `Picard`.
        num_evals: For each step, the evaluations made by its end.
        records: `record(x)` at each point where g was evaluated, in order along the
            leading axis. None without `record`.
    """

    value: PyTree
    residual_norm: Array
    gain: Array
    num_evals: Array
    records: PyTree


def iterate(
    g: Callable[..., PyTree],
    x0: PyTree,
    args: tuple = (),
    method: Method | None = None,
    *,
    num_steps: int,
    project: Callable[[PyTree], PyTree] | None = None,
    record: Callable[[PyTree], PyTree] | None = None,
    objective: Callable[..., ArrayLike] | None = None,
) -> Trace:
    """Make `num_steps` steps towards x = g(x), and keep their history.

    Derivatives are those of the arithmetic, so reverse mode stores every step. Use
    `solve` to stop at a tolerance and to differentiate the fixed point itself.

    Args:
        g: The map, called as `g(x, *args)`.
        x0: The start, any pytree of real or complex arrays.
        args: Further arguments of `g`.
        method: As in `solve`.
        num_steps: The number of steps. Each method says what its step is.
        project: As in `solve`.
        record: A function of x whose values are kept in `Trace.records`.
        objective: As in `solve`.

    Examples:
        >>> trace = jaxaap.iterate(jnp.cos, 1.0, method=jaxaap.AAP(m=1), num_steps=3)
        >>> trace.num_evals.tolist(), [f"{r:.0e}" for r in trace.residual_norm]
        ([2, 4, 6], ['5e-01', '2e-02', '3e-05'])
    """
    check_map(g, args)
    check_size(num_steps, "num_steps", least=0)
    check_optional_function(project, "project")
    check_optional_function(record, "record")
    check_method(method)
    x0 = as_floating(x0, "x0")
    traced = trace_g(g, x0, args)
    project, record = (trace_function(f, traced.x) for f in (project, record))
    functions = (project, record, trace_objective(objective, traced.x, args))
    run = compiled(_iterate, own_derivative_order(method))
    return run(traced.g, x0, trace_settings(method), int(num_steps), *functions)


def _iterate(
    g: Callable[[PyTree], tuple[PyTree, None]],
    x0: PyTree,
    get_method: Callable[[], Method | None],
    num_steps: int,
    project: Callable[[PyTree], PyTree] | None,
    record: Callable[[PyTree], PyTree] | None,
    objective: Callable[[PyTree], Array] | None,
) -> Trace:
    space, may_join = Space.of(x0, "x0"), not may_be_sharded((x0, g))
    space = space.through(joining(space.to_vector(x0), may_join=may_join))
    method = or_default(get_method())

    def evaluate(x: Vector) -> tuple[Vector, PyTree]:
        tree = space.to_tree(x)
        return space.to_vector(g(tree)[0]), None if record is None else record(tree)

    traced_g, start = unrolled_map(evaluate, space.to_vector(x0), get_method)

    stepper = method._stepper(
        Domain(space, project, objective, is_unrolled=True), start
    )

    def step(carry: Any, _: None) -> tuple[Any, Step]:
        x, state, is_first = carry

        def measured(x: Vector, gx: Vector) -> Point:
            # Infinite entries that the first image has count as given.
            return measure(vectors.select(is_first, with_zero_weights(x, gx), x), gx)

        x, state, kept = stepper.step(state, traced_g, x, measured)
        return (*varying_like((x, state), start), jnp.array(False)), kept

    with on_mesh_of(start):
        carry = *varying_like((start, stepper.init(start)), start), jnp.array(True)
        (x, *_), (norms, gains, records) = repeat(step, carry, num_steps)
    steps = jnp.arange(1, num_steps + 1, dtype=jnp.int32)
    return Trace(
        value=space.to_tree(x),
        residual_norm=norms,
        gain=gains,
        num_evals=steps * stepper.evals_per_step,
        records=jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), records),
    )
