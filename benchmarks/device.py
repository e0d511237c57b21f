"""Check and time jaxaap on the device that JAX finds: `python -m benchmarks.device`.

It needs only jaxaap's own dependencies. Solves are in float32. Their values and
gradients are checked against plain iteration in float64, and their times are set beside
those of a bare loop to the same tolerance.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxaap

RTOL, BUDGET, MOST_ERROR, ROUNDS = 1e-5, 5000, 0.01, 5
# The speed-ups over a bare loop that a GPU should reach.
TARGETS = {"easy": 1.0, "slow": 2.0}


class Workload(NamedTuple):
    """x = g(x, inputs, fixed), from zero. The inputs, like x in shape, vary."""

    name: str
    kind: str
    g: Callable[[Array, Array, Any], Array]
    inputs: np.ndarray
    fixed: Any
    is_batch: bool = False
    times_gradient: bool = False


def layer(z: Array, inputs: Array, weights: Array) -> Array:
    return jnp.tanh(z @ weights + inputs)


def sinkhorn(f: Array, log_weights: Array, kernel: Array) -> Array:
    """The potential is centred, so that the fixed point is isolated."""
    g = -jax.nn.logsumexp(kernel + f[:, None], 0)
    f = log_weights - jax.nn.logsumexp(kernel + g[None], 1)
    return f - f.mean()


def stencil(u: Array, source: Array, rate: Array) -> Array:
    sides = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return rate * (sides + 4 * u) / 8 + source


def workloads(size: int) -> Iterator[Workload]:
    rng = np.random.default_rng(0)

    def symmetric(n: int, radius: float) -> np.ndarray:
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return (basis * np.linspace(-radius / 2, radius, n)) @ basis.T

    for kind, rate, spread, blur in [
        ("easy", 0.5, 1, 0.2),
        ("slow", 0.99, 0.005, 0.004),
    ]:
        inputs = spread * rng.normal(size=(size // 2, size))
        weights = symmetric(size, rate)
        yield Workload("DEQ step", kind, layer, inputs, weights, times_gradient=True)
        left, right = rng.uniform(size=(2, 2 * size, 2))
        costs = np.square(left[:, None] - right[None]).sum(-1)
        inputs = rng.normal(size=2 * size) / 4
        yield Workload("Sinkhorn", kind, sinkhorn, inputs, -costs / blur)
        inputs = rng.uniform(size=(size, size))
        yield Workload("stencil", kind, stencil, inputs, np.array(rate))
        inputs = spread * rng.normal(size=(8 * size, 16))
        yield Workload("batch", kind, layer, inputs, symmetric(16, rate), is_batch=True)


def bare_loop(g: Callable[[Array], Array], x: Array, rtol: float) -> Array:
    def step(carry: tuple) -> tuple:
        x, _, count = carry
        gx = g(x)
        goes_on = jnp.linalg.norm(gx - x) > rtol * jnp.linalg.norm(x)
        return gx, goes_on & (count < BUDGET), count + 1

    return lax.while_loop(lambda carry: carry[1], step, (x, True, 0))[0]


def by_bare_loops(g: Callable, rtol: float, inputs: Array, fixed: Any) -> tuple:
    """Return the fixed point, and the gradient of half its squared norm."""
    with jax.default_matmul_precision("highest"):  # Or it cannot reach the tolerance.
        x = bare_loop(lambda x: g(x, inputs, fixed), jnp.zeros_like(inputs), rtol)
        _, pull_back = jax.vjp(lambda x, inputs: g(x, inputs, fixed), x, inputs)
        return x, pull_back(bare_loop(lambda u: x + pull_back(u)[0], x, rtol))[1]


def by_jaxaap(g: Callable, rtol: float | None, inputs: Array, fixed: Any) -> tuple:
    def value(inputs: Array) -> Array:
        options = {"rtol": rtol, "adjoint": jaxaap.Implicit(rtol=rtol)}
        solution = jaxaap.solve(g, jnp.zeros_like(inputs), (inputs, fixed), **options)
        return jnp.where(solution.success, solution.value, jnp.nan)

    x, pull_back = jax.vjp(value, inputs)
    return x, pull_back(x)[0]


def by_find_root(g: Callable, _: None, inputs: Array, fixed: Any) -> tuple:
    f = lambda x, inputs: g(x, inputs, fixed) - x
    value = lambda inputs: jaxaap.find_root(f, jnp.zeros_like(inputs), (inputs,)).value
    x, pull_back = jax.vjp(value, inputs)
    return x, pull_back(x)[0]


def program(
    work: Workload,
    solver: Callable,
    rtol: Any,
    outputs: int = 2,
    dtype: str = "float32",
) -> Callable[[], Any]:
    """Compile a call for the value, or for it and the gradient."""
    solve = lambda *given: solver(work.g, rtol, *given)[:outputs]
    given = [jnp.asarray(u, dtype) for u in (work.inputs, work.fixed)]
    function = jax.jit(jax.vmap(solve, (0, None)) if work.is_batch else solve)
    compiled = function.lower(*given).compile()
    return lambda: jax.block_until_ready(compiled(*given))


def reference(work: Workload) -> list[np.ndarray]:
    """A TPU only emulates float64, so its host does this."""
    device = jax.devices("cpu" if jax.default_backend() == "tpu" else None)[0]
    with jax.enable_x64(True), jax.default_device(device):
        return jax.device_get(program(work, by_bare_loops, 1e-10, dtype="float64")())


def error(found: tuple, expected: list[np.ndarray]) -> float:
    """Return the largest error of an entry, over the largest entry of its array."""
    pairs = zip(jax.device_get(found), expected, strict=False)
    return np.max([abs(u - v).max() / abs(v).max() for u, v in pairs])


def least_seconds(runs: list[Callable[[], Any]], rounds: int) -> np.ndarray:
    def seconds(run: Callable[[], Any]) -> float:
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    return np.min([list(map(seconds, runs)) for _ in range(rounds)], 0)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case")
    is_quick, device = parser.parse_args(argv).quick, jax.devices()[0]
    size = 16 if is_quick else 256 if device.platform == "cpu" else 1024
    print(f"{device.device_kind}, JAX {jax.__version__}, size {size}\n")
    print("| Workload | Default error | Timed error | Bare loop's | ms | Speed-up |")
    print("|---|---|---|---|---|---|")
    errors, speed_ups = [], {kind: [] for kind in TARGETS}
    for work in workloads(size):
        if is_quick and (work.name, work.kind) != ("batch", "slow"):
            continue
        expected = reference(work)
        timed = partial(program, work, rtol=RTOL, outputs=1 + work.times_gradient)
        ours, bare = timed(by_jaxaap), timed(by_bare_loops)
        runs = program(work, by_jaxaap, None), ours, bare
        found = [error(run(), expected) for run in runs]
        seconds, bare_seconds = least_seconds([ours, bare], 1 if is_quick else ROUNDS)
        errors += found[:2]
        speed_ups[work.kind].append(bare_seconds / seconds)
        cells = [f"{work.name}, {work.kind}", *(f"{u:.1e}" for u in found)]
        cells += [f"{1e3 * seconds:.3g}", f"{bare_seconds / seconds:.2f}"]
        print("|", " | ".join(cells), "|", flush=True)

    roots = work._replace(inputs=work.inputs[:64])
    errors.append(error(program(roots, by_find_root, None)(), reference(roots)))
    print(f"\nA batch of roots and their gradients have an error of {errors[-1]:.1e}.")
    for kind, ratios in speed_ups.items():
        if not is_quick:
            mean = math.prod(ratios) ** (1 / len(ratios))
            print(f"Speed-up, {kind} maps: {mean:.2f}. GPU target: {TARGETS[kind]}.")
    if not np.max(errors) <= MOST_ERROR:
        sys.exit(f"A solve has failed, or has an error above {MOST_ERROR}.")


if __name__ == "__main__":
    main()
