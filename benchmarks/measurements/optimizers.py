"""What `accelerate` does with minibatch noise and with optimizers that have memory.

It has no peers and no targets, so it is no part of `python -m benchmarks`. Run this
module to print its part of the full tables. It trains on scikit-learn's digits and
reports losses and step counts, which depend on no clock.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxaap

IMAGES = 600
DECAY = 1e-3
BATCH = 32
HIDDEN = 32
TARGET = 1e-5  # The norm of the gradient at which a run counts as converged.
SEEDS = 3

# Each optimizer with the learning rates that are tried for it.
OPTIMIZERS = {
    "SGD": (optax.sgd, [0.3, 1.0, 3.0, 10.0]),
    "momentum 0.9": (partial(optax.sgd, momentum=0.9), [0.1, 0.3, 1.0, 3.0, 10.0]),
    "Adam": (optax.adam, [0.01, 0.03, 0.1, 0.3, 1.0]),
}
VARIANTS = {
    "alone": lambda optimizer: optimizer,
    "`Auto()`": partial(jaxaap.accelerate, method=jaxaap.Auto()),
    "`AAP(5)`": partial(jaxaap.accelerate, method=jaxaap.AAP(5)),
}


class Model(NamedTuple):
    name: str
    widths: tuple[int, ...]

    def init(self, key: jax.Array) -> list:
        keys = jax.random.split(key, len(self.widths) - 1)
        shapes = itertools.pairwise(self.widths)
        return [
            (jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n))
            for key, (m, n) in zip(keys, shapes, strict=True)
        ]


MODELS = [
    Model("Softmax regression", (64, 10)),
    Model("Tanh network", (64, HIDDEN, 10)),
]


def loss(params: list, images: jax.Array, labels: jax.Array) -> jax.Array:
    for weights, bias in params[:-1]:
        images = jnp.tanh(images @ weights + bias)
    logits = images @ params[-1][0] + params[-1][1]
    error = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return error + DECAY / 2 * optax.tree.norm(params, squared=True)


def trainer(
    model: Model, make: Callable, batch: int | None, num_steps: int, data: tuple
) -> Callable:
    """Return a function from rate and seed to the last loss and the steps needed."""

    def train(rate: float, seed: int) -> tuple[jax.Array, jax.Array]:
        decaying = optax.cosine_decay_schedule(rate, num_steps)
        optimizer = make(rate if batch is None else decaying)
        init_key, batch_key = jax.random.split(jax.random.key(seed))

        def step(carry: tuple, key: jax.Array) -> tuple:
            params, state = carry
            sample = data
            if batch is not None:
                rows = jax.random.randint(key, (batch,), 0, len(data[1]))
                sample = (data[0][rows], data[1][rows])
            gradient = jax.grad(loss)(params, *sample)
            updates, state = optimizer.update(gradient, state, params)
            params = optax.apply_updates(params, updates)
            return (params, state), optax.tree.norm(gradient) <= TARGET

        params = model.init(init_key)
        keys = jax.random.split(batch_key, num_steps)
        (params, _), is_done = jax.lax.scan(
            step, (params, optimizer.init(params)), keys
        )
        steps = jnp.where(is_done.any(), is_done.argmax(), jnp.inf)
        return jnp.nan_to_num(loss(params, *data), nan=jnp.inf), steps

    return jax.jit(train)


def best_result(train: Callable, rates: list[float]) -> str:
    """Choose the rate on one seed, and report the median over other seeds."""
    rate = min(rates, key=lambda rate: np.array(train(rate, 0))[::-1].tolist())
    last_loss, steps = np.median([train(rate, 1 + i) for i in range(SEEDS)], axis=0)
    reached = f" in {steps:.0f} steps" if np.isfinite(steps) else ""
    return f"{last_loss:#.4g}{reached} ({rate:g})"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.measurements.optimizers")
    parser.description = __doc__
    parser.add_argument("--steps", type=int, default=500, help="updates in each run")
    num_steps = parser.parse_args(argv).steps
    jax.config.update("jax_enable_x64", True)
    images, labels = load_digits(return_X_y=True)
    data = (jnp.asarray(images[:IMAGES] / 16), jnp.asarray(labels[:IMAGES]))
    for model in MODELS:
        print(f"\n| {model.name} | Batch | {' | '.join(VARIANTS)} |")
        print("|---" * (2 + len(VARIANTS)) + "|")
        for batch, name in itertools.product([None, BATCH], OPTIMIZERS):
            inner, rates = OPTIMIZERS[name]
            cells = []
            for wrap in VARIANTS.values():
                make = lambda rate, wrap=wrap, inner=inner: wrap(inner(rate))
                train = trainer(model, make, batch, num_steps, data)
                cells.append(best_result(train, rates))
            print(f"| {name} | {batch or 'full'} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
