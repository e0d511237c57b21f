"""Spread work that no wall clock times over all cores."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
from threadpoolctl import threadpool_limits


def _work(function: Callable[[Any], Any], task: Any) -> Any:
    with threadpool_limits(1):  # Idle BLAS threads spin on the other workers' cores.
        result = function(task)
    jax.clear_caches()  # A thousand live programs exhaust the process's mappings.
    return result


def each(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Yield function(task) in order, from worker processes if there are several."""
    if len(tasks) < 2:
        yield from map(function, tasks)
        return
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(_work, function), tasks)
