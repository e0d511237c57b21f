"""Writing in place gives what NumPy's assignment does, under every transformation."""

import itertools

import jax
import numpy as np
import pytest

from jaxaap._jax.batching import overwrite

ARRAYS = np.arange(24.0).reshape(2, 3, 4)
PARTS, STARTS = -1 - np.arange(6.0).reshape(2, 3, 1), np.array([1, 3])


def write(array, part, start):
    return overwrite(1, array, part, start)


@pytest.mark.parametrize("axes", list(itertools.product([0, None], repeat=3))[:-1])
def test_any_of_the_inputs_may_be_batched(axes):
    inputs = list(zip((ARRAYS, PARTS, STARTS), axes, strict=True))
    found = jax.vmap(write, axes)(*(u if axis == 0 else u[0] for u, axis in inputs))
    for member in range(2):
        array, part, start = (u[member if axis == 0 else 0] for u, axis in inputs)
        expected = array.copy()
        expected[:, [start]] = part
        np.testing.assert_array_equal(found[member], expected)


def test_a_shared_position_needs_no_scatter():
    program = jax.jit(jax.vmap(write, (0, 0, None))).lower(ARRAYS, PARTS, 1)
    assert "scatter" not in program.as_text()


def test_the_gradient_follows_what_is_kept():
    def energy(arrays, parts):
        return (jax.vmap(write, (0, 0, None))(arrays, parts, 2) ** 2).sum() / 2

    of_arrays, of_parts = jax.grad(energy, (0, 1))(ARRAYS, PARTS)
    np.testing.assert_array_equal(of_arrays, ARRAYS * [1, 1, 0, 1])
    np.testing.assert_array_equal(of_parts, PARTS)
