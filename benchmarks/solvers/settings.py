"""The settings of each solver that enter the comparison."""

import itertools

import jaxaap
from benchmarks.problems.case import Case
from benchmarks.solvers.bare_loop import BareLoop
from benchmarks.solvers.fixed_point import (
    Jaxaap,
    JaxoptAnderson,
    JaxoptIteration,
    OptimistixIteration,
    OptimistixNewton,
    Scipy,
    Solver,
)

DEFAULT = Jaxaap()
FRUGAL_NAME = 'jaxaap Auto(goal="evaluations")'
# Our named methods, each with its default arguments.
_NAMES = "Picard AAP Anderson RestartedAnderson NewtonGMRES SQUAREM Broyden"
NAMED = {
    name: Jaxaap(f"jaxaap {name}", getattr(jaxaap, name)()) for name in _NAMES.split()
}


def frugal() -> Solver:
    return Jaxaap(FRUGAL_NAME, jaxaap.Auto(goal="evaluations"))


def _jaxopt_grid(
    histories: tuple[int, ...], frequencies: tuple[int, ...]
) -> list[Solver]:
    # Next to the Gram matrices of this benchmark, a ridge of 1e-30 is zero.
    settings = itertools.product(histories, frequencies, (1e-5, 1e-12, 1e-30))
    return [JaxoptAnderson(*setting) for setting in settings]


BARE = BareLoop()
PLAIN = JaxoptIteration()
JAXOPT_DEFAULT = JaxoptAnderson(5, 1, 1e-5)
JAXOPT_TUNED = JaxoptAnderson(10, 3, 1e-30)
JAXOPT_GRID = _jaxopt_grid((3, 5, 10, 20), (1, 2, 3, 5))
# Against the clock, a short history and rare mixing can pay.
JAXOPT_TIMING_GRID = _jaxopt_grid((2, 3, 5, 10, 20), (5, 3, 10, 2, 1))

# With these two options SciPy's first step is a Picard step, as everyone else's is.
_UNDAMPED = (("alpha", 1), ("line_search", None))
SCIPY_ANDERSON = {m: Scipy("anderson", (*_UNDAMPED, ("M", m))) for m in (5, 10, 20)}
SCIPY_BROYDEN = Scipy("broyden1", (*_UNDAMPED, ("max_rank", 10)))
SCIPY_GRID: list[Solver] = [
    Scipy("anderson"),
    *SCIPY_ANDERSON.values(),
    Scipy("anderson", (*_UNDAMPED, ("M", 10), ("w0", 1e-4))),
    Scipy("broyden1", (("max_rank", 100),)),
    SCIPY_BROYDEN,
    Scipy("broyden1", (*_UNDAMPED, ("max_rank", 100))),
    Scipy("newton_krylov"),
    Scipy("newton_krylov", (("method", "gmres"), ("inner_maxiter", 10))),
    Scipy("newton_krylov", (("line_search", None),)),
]


def optimistix(case: Case, cycles: tuple[int, ...] = (10, 20)) -> list[Solver]:
    """Its iteration, and Newton with each GMRES cycle and, if it fits, dense."""
    dense = (None,) if case.unknowns < case.budget else ()
    return [OptimistixIteration(), *map(OptimistixNewton, cycles + dense)]


def method_of(name: str) -> str:
    """Strip the setting from a solver's name."""
    return name.split("(")[0].strip()


def library_of(name: str) -> str:
    return name.split()[0]


def is_accelerated_peer(name: str) -> bool:
    """Plain iteration is the reference for answers, and fails only for its budget."""
    return library_of(name) != "jaxaap" and not name.endswith("iteration")
