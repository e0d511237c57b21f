"""What the command line asks of a run: which cases, and on how many cores."""

import multiprocessing
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

SPAWN = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.


def _work(function: Callable[[Any], list[Any]], task: Any) -> list[Any]:
    with threadpool_limits(1):  # Idle BLAS threads spin on the other workers' cores.
        rows = function(task)
    jax.clear_caches()  # A thousand live programs exhaust the process's mappings.
    return rows


class Options(NamedTuple):
    quick: bool = False
    held_out: bool = False
    only: str = ""
    jobs: int | None = None

    @property
    def rounds(self) -> int:
        return 2 if self.quick else 4

    def choose(
        self,
        names: Iterable[str],
        quick: Collection[str],
        held_out: Collection[str] = (),
    ) -> list[str]:
        """Keep the names that this run covers."""
        return [
            name
            for name in names
            if self.only in name
            and (name in quick or not self.quick)
            and (name not in held_out or self.held_out)
        ]

    def gather(
        self, function: Callable[[Any], list[Any]], tasks: list[Any]
    ) -> list[Any]:
        """Join the rows of every task, sharing the cores. No clock may time them."""
        work = partial(_work, function)
        if len(tasks) < 2 or self.jobs == 1 or self.quick:
            return [row for task in tasks for row in work(task)]
        with ProcessPoolExecutor(self.jobs, SPAWN) as pool:
            return [row for rows in pool.map(work, tasks) for row in rows]
