"""A live line on standard error that follows a compiled solve."""

import sys
import time

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import batch_max
from jaxaap._solve.status import RUNNING, Status
from jaxaap._solve.stopping import Outcome


class _Display:
    """Redraws one line on a terminal; prints a line now and then to a log."""

    last_drawn = 0.0

    def __call__(self, num_evals: int, residual_norm: float, status: int) -> None:
        has_ended, is_terminal = status < len(Status), sys.stderr.isatty()
        now = time.monotonic()
        is_due = now - self.last_drawn >= (0.1 if is_terminal else 1.0)
        if not (is_due or has_ended or num_evals == 1):
            return
        self.last_drawn = now
        outcome = Status(int(status)).name if has_ended else "running"
        line = f"jaxaap: {num_evals:6d} evaluations, residual {residual_norm:.2e}, "
        end = "\r" if is_terminal and not has_ended else "\n"
        print(line + outcome, end=end, file=sys.stderr, flush=True)


_display = _Display()


def show_progress(best: Outcome) -> None:
    """Show the state of the solve or, in a batch, the worst over its members."""
    show_figures(best.num_evals, best.residual_norm, best.status)


def show_figures(num_evals: Array, residual_norm: Array, status: Array) -> None:
    status = jnp.where(status <= RUNNING, len(Status), status)
    jax.debug.callback(_display, *map(batch_max, (num_evals, residual_norm, status)))
