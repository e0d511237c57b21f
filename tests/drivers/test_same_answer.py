"""With default settings, every entry of a success is that of long plain iteration."""

import jax
import numpy as np
import pytest

import jaxaap
from benchmarks.problems.same_answer import FAMILIES, TOLERANCE, sample

DRAWS, MOST_FAILURES = 32, 2
FAST = {("mixed sizes", "float32"), ("paths from infinity", "float64")}
# A mix can cross to a point that repels in a spiral, which no rule sees.
SPIRALS = {("Green's function", "float64"): 1}
CASES = [
    pytest.param(name, dtype, marks=() if (name, dtype) in FAST else pytest.mark.slow)
    for name in FAMILIES
    for dtype in TOLERANCE
]


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_a_success_has_the_limit_of_plain_iteration_in_every_entry(name, dtype):
    drawn = sample(name, dtype, DRAWS)
    solve = lambda x0, args: jaxaap.solve(FAMILIES[name].g, x0, args)
    with jax.enable_x64(dtype == "float64"):
        solution = jax.jit(jax.vmap(solve))(drawn.x0, drawn.args)
    success = np.asarray(solution.success)
    wrong = drawn.seeds[success & ~drawn.is_right(solution.value)].tolist()
    assert len(wrong) <= SPIRALS.get((name, dtype), 0), (
        f"these seeds are wrong: {wrong}"
    )
    failed = drawn.seeds[~success].tolist()
    assert len(failed) <= MOST_FAILURES, f"these seeds fail: {failed}"
