"""Digit classifiers with a deep equilibrium layer, before and after training.

The digits are scikit-learn's copy of Alpaydin and Kaynak's. Training and the reference
gradients use plain iteration written out here, so no library under test shapes them.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from sklearn.datasets import load_digits

Weights = dict[str, Array]
Batch = tuple[Array, Array]
# Returns the fixed point of cell(z, recurrent, injection), given the last two.
Layer = Callable[[Callable, Array, Array], Array]

OPTIMIZER = optax.adam(3e-3)
TOLERANCE = 1e-3
# Training shrinks the weights when plain iteration needs so many steps to reach that.
_MOST_STEPS = 80
# In the end it needs about so many to reach a hundredth of it.
_SLOW_STEPS = 200
_NUM_BATCHES, _LONGEST = 4, 5000


def _convolve(image: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(image, kernel, (1, 1), "SAME", None, None, layout)


@jax.custom_vjp
def _convolve_by_hand(image: Array, kernel: Array) -> Array:
    """Its transpose has the layout that XLA runs quickly in a loop, unlike JAX's."""
    return _convolve(image, kernel)


def _transposed(inputs: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    flipped = inputs[1][::-1, ::-1].swapaxes(2, 3)
    return _convolve(cotangent, flipped), jax.vjp(_convolve, *inputs)[1](cotangent)[1]


_convolve_by_hand.defvjp(lambda *inputs: (_convolve(*inputs), inputs), _transposed)


class Model(NamedTuple):
    """The cell is tanh(product(z, recurrent) + product(pixels, input) + bias)."""

    product: Callable[[Array, Array], Array]
    kernel: tuple[int, ...]
    pixels: tuple[int, ...]
    width: int
    batch_size: int
    training_steps: int

    @property
    def tuned(self) -> "Model":
        """The same model, written for speed by someone who knows XLA."""
        return self._replace(product=_convolve_by_hand) if self.kernel else self

    def cell(self, z: Array, recurrent: Array, injection: Array) -> Array:
        return jnp.tanh(self.product(z, recurrent) + injection)

    def initial_weights(self) -> Weights:
        rng, (*places, channels) = np.random.default_rng(0), self.pixels

        def normal(*shape: int) -> Array:
            return jnp.float32(rng.normal(size=shape) / math.prod(shape[:-1]) ** 0.5)

        return {
            "recurrent": 0.6 * normal(*self.kernel, self.width, self.width),
            "input": normal(*self.kernel, channels, self.width),
            "bias": jnp.zeros(self.width, jnp.float32),
            "readout": normal(math.prod(places) * self.width, 10),
        }

    def batches(self, count: int, seed: int) -> list[Batch]:
        pixels, digits = load_digits(return_X_y=True)
        images = np.float32(pixels / 16).reshape(-1, *self.pixels)
        rng = np.random.default_rng(seed)
        rows = rng.integers(len(digits), size=(count, self.batch_size))
        return [(images[some], np.int32(digits[some])) for some in rows]

    def injection(self, weights: Weights, images: Array) -> Array:
        return self.product(images, weights["input"]) + weights["bias"]

    def head(self, weights: Weights, z: Array, digits: Array) -> Array:
        logits = z.reshape(len(z), -1) @ weights["readout"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, digits).mean()

    def loss(self, weights: Weights, batch: Batch, layer: Layer) -> Array:
        z = layer(self.cell, weights["recurrent"], self.injection(weights, batch[0]))
        return self.head(weights, z, batch[1])


MODELS = {
    "dense": Model(jnp.matmul, (), (64,), width=192, batch_size=96, training_steps=200),
    "convolutional": Model(
        _convolve, (3, 3), (8, 8, 1), width=32, batch_size=16, training_steps=60
    ),
}


class Reference(NamedTuple):
    gradient: Weights
    forward_norm: Array
    backward_norm: Array
    """Those of the fixed point, and of the solution of the adjoint system."""
    num_steps: Array
    """What plain iteration needs for the forward solve."""


def _iterate(g: Callable, x: Array, rtol: float, most: int) -> tuple[Array, Array]:
    norm = jnp.linalg.norm
    is_open = lambda u: (norm(u[1] - u[0]) > rtol * norm(u[0])) & (u[2] < most)
    step = lambda u: (u[1], g(u[1]), u[2] + 1)
    return lax.while_loop(is_open, step, (x, g(x), 1))[1:]


@partial(jax.jit, static_argnums=0)
def by_iteration(
    model: Model, weights: Weights, batch: Batch, rtol: float, most: int
) -> Reference:
    """Apply the implicit function theorem, with plain iteration for both solves."""
    g = lambda z, w: model.cell(z, w["recurrent"], model.injection(w, batch[0]))
    start = jnp.zeros_like(model.injection(weights, batch[0]))
    z, num_steps = _iterate(lambda z: g(z, weights), start, rtol, most)
    direct, b = jax.grad(model.head, (0, 1))(weights, z, batch[1])
    _, pull_back = jax.vjp(g, z, weights)
    u, _ = _iterate(lambda u: b + pull_back(u)[0], b, rtol, most)
    gradient = jax.tree.map(jnp.add, direct, pull_back(u)[1])
    return Reference(gradient, jnp.linalg.norm(z), jnp.linalg.norm(u), num_steps)


def _error(found: Weights, exact: Weights) -> float:
    """Return the relative error of the worst leaf."""
    norm = np.linalg.norm
    return np.max([norm(np.asarray(found[k]) - u) / norm(u) for k, u in exact.items()])


def _trained(model: Model, batches: list[Batch]) -> Weights:
    """Train, and shrink the recurrent weights whenever they stop contracting."""
    weights = model.initial_weights()
    state, update = OPTIMIZER.init(weights), jax.jit(OPTIMIZER.update)
    solve = partial(by_iteration, model.tuned, rtol=TOLERANCE, most=_MOST_STEPS)
    scaled = lambda w, factor: w | {"recurrent": factor * w["recurrent"]}
    for batch in model.batches(model.training_steps, seed=1):
        while (found := solve(weights, batch)).num_steps == _MOST_STEPS:
            weights = scaled(weights, 0.9)
        updates, state = update(found.gradient, state)
        weights = optax.apply_updates(weights, updates)

    def is_past_edge(weights: Weights, batch: Batch) -> bool:
        rough = solve(weights, batch, most=_SLOW_STEPS)
        fine = solve(weights, batch, rtol=TOLERANCE / 100, most=_SLOW_STEPS)
        # Near a bifurcation the gradient is too sensitive to compare solvers by.
        is_sensitive = _error(rough.gradient, fine.gradient) > 0.1
        return fine.num_steps == _SLOW_STEPS or is_sensitive

    is_slow = lambda weights: any(is_past_edge(weights, u) for u in batches)
    for factor in (1.08, 1.02):
        while is_slow(weights):
            weights = scaled(weights, 1 / factor)
        while not is_slow(scaled(weights, factor)):
            weights = scaled(weights, factor)
    return weights


class Snapshot(NamedTuple):
    """A model at one moment of its training, and some batches with their gradients."""

    model: Model
    weights: Weights
    batches: list[Batch]
    references: list[Reference]

    def error_of(self, gradients: list[Weights]) -> float:
        """Return the mean error of a gradient for each batch."""
        exact = [reference.gradient for reference in self.references]
        errors = list(map(_error, gradients, exact))
        return float(np.nan_to_num(np.mean(errors), nan=np.inf))


@cache
def snapshot(name: str, is_trained: bool) -> Snapshot:
    model = MODELS[name]
    batches = model.batches(_NUM_BATCHES, seed=0)
    weights = _trained(model, batches) if is_trained else model.initial_weights()

    def reference(images: Any, digits: Any) -> Reference:
        with jax.enable_x64():
            wide, batch = jax.tree.map(jnp.float64, (weights, images))
            found = by_iteration(model, wide, (batch, digits), 1e-7, _LONGEST)
            if found.num_steps == _LONGEST:
                raise RuntimeError("The layer has no stable fixed point.")
            return jax.device_get(found)

    return Snapshot(model, weights, batches, [reference(*one) for one in batches])
