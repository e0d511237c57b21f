"""However g is put together, a solve agrees with calling it in a Python loop."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import PICARD, plain_limit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxaap

eqx = pytest.importorskip("equinox")
nn = pytest.importorskip("flax.linen")
nnx = pytest.importorskip("flax.nnx")


# Each wraps a map in one that adds a number, and returns it with the way to set that.
def closure(g):
    shift = 0.0

    def move(new):
        nonlocal shift
        shift = new

    return lambda x: g(x) + shift, move


def partial_over_an_array(g):
    array = np.zeros(1)
    shifted = lambda x, array, dt: g(x) + math.sqrt(dt) * array[0]
    return partial(shifted, array=array, dt=1.0), partial(array.__setitem__, 0)


def method(g):
    @dataclasses.dataclass
    class Model:
        shift: float = 0.0

        def step(self, x):
            return g(x) + self.shift

    model = Model()
    return model.step, partial(setattr, model, "shift")


def equinox_method(g):
    class Module(eqx.Module):
        table: dict

        def step(self, x):
            return g(x) + float(self.table["shift"])

    module = Module({"shift": 0.0})
    return module.step, partial(module.table.__setitem__, "shift")


def linen_module(g):
    table = {"shift": 0.0}

    class Cell(nn.Module):
        def __call__(self, x):
            return g(x) + table["shift"]

    return partial(nn.remat(Cell)().apply, {}), partial(table.__setitem__, "shift")


def nnx_module(g):
    class Cell(nnx.Module):
        def __init__(self):
            self.shift = nnx.Param(jnp.zeros(()))

        def __call__(self, x):
            return g(x) + self.shift[...]

    cell = Cell()
    return cell, partial(cell.shift.__setitem__, ...)


LAYERS = [
    *(closure, partial_over_an_array, method),
    *(equinox_method, linen_module, nnx_module),
]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(LAYERS), min_size=1, max_size=3), st.data())
@pytest.mark.slow
def test_a_solve_follows_every_change(layers, data):
    g, moves = lambda x: jax.nn.sigmoid(x), []
    for layer in layers:
        g, move = layer(g)
        moves.append(move)
    for _ in range(3):
        data.draw(st.sampled_from(moves))(data.draw(st.integers(1, 9)) / 4)
        found = jaxaap.iterate(g, 0.0, (), PICARD, num_steps=3).value
        assert_allclose(found, plain_limit(g, jnp.zeros(()), 3), rtol=1e-12)
    found = jaxaap.solve(g, 0.0, (), PICARD).value
    assert_allclose(g(found), found, rtol=1e-10)
