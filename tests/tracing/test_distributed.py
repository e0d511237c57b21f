"""One state held by two processes. The test runs this file as each of them."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaap

SIZE = 64
FORCING = np.linspace(-1, 1, SIZE)


def work(rank, port):
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=300
    )
    mesh = jax.make_mesh((2,), ("hosts",), axis_types=(jax.sharding.AxisType.Auto,))
    own_half = np.split(FORCING, 2)[rank]
    sharding = jax.NamedSharding(mesh, jax.P("hosts"))
    forcing = jax.make_array_from_process_local_data(sharding, own_half)

    adjoint = jaxaap.Implicit(jaxaap.Picard())  # It compiles faster.

    def loss(forcing):
        g = lambda x: 0.7 * jnp.roll(x, 1) + forcing
        solution = jaxaap.solve(g, jnp.zeros_like(forcing), adjoint=adjoint)
        return jnp.square(solution.value).sum() / 2, solution

    gradient, solution = jax.grad(loss, has_aux=True)(forcing)
    arrays = (solution.value, gradient, solution.status, solution.num_evals)
    print(json.dumps([array.addressable_data(0).tolist() for array in arrays]))
    jax.distributed.shutdown()


@pytest.mark.slow
def test_two_processes_solve_and_differentiate_one_state():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    root = str(Path(jaxaap.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": root}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, __file__, str(rank), str(port)],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]

    results = [json.loads(output.splitlines()[-1]) for output in outputs]
    values, gradients, statuses, counts = zip(*results, strict=True)
    matrix = np.eye(SIZE) - 0.7 * np.roll(np.eye(SIZE), 1, axis=0)
    x = np.linalg.solve(matrix, FORCING)
    assert statuses == (0, 0)
    assert counts[0] == counts[1]
    np.testing.assert_allclose(values, np.split(x, 2), atol=1e-9)
    expected = np.linalg.solve(matrix.T, x)
    np.testing.assert_allclose(gradients, np.split(expected, 2), atol=1e-9)


if __name__ == "__main__":
    work(*map(int, sys.argv[1:]))
