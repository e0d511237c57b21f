"""The settings of each solver that enter the comparison."""

import itertools

import jaxaap
from benchmarks.cases import Case
from benchmarks.solvers import (
    Jaxaap,
    JaxoptAnderson,
    JaxoptIteration,
    OptimistixIteration,
    OptimistixNewton,
    Scipy,
    Solver,
)

DEFAULT = Jaxaap()


def _jaxopt_grid(
    histories: tuple[int, ...], frequencies: tuple[int, ...]
) -> list[Solver]:
    # Next to the Gram matrices of this benchmark, a ridge of 1e-30 is zero.
    settings = itertools.product(histories, frequencies, (1e-5, 1e-12, 1e-30))
    return [JaxoptAnderson(*setting) for setting in settings]


JAXOPT_ITERATION = JaxoptIteration()
JAXOPT_DEFAULT = JaxoptAnderson(5, 1, 1e-5)
JAXOPT_TUNED = JaxoptAnderson(10, 3, 1e-30)
JAXOPT_GRID = _jaxopt_grid((3, 5, 10, 20), (1, 2, 3, 5))
# Against the clock, a short history and rare mixing can pay. Likely winners come
# first, so that screening can cut the others off early.
JAXOPT_TIMING_GRID = _jaxopt_grid((3, 5, 2, 10, 20), (5, 3, 10, 2, 1))
SHORT_NEWTON = OptimistixNewton(5)

# With these two options SciPy's first step is a Picard step, as everyone else's is.
_UNDAMPED = (("alpha", 1), ("line_search", None))
_SCIPY: list[Solver] = [
    Scipy("anderson"),
    Scipy("anderson", (*_UNDAMPED, ("M", 5))),
    Scipy("anderson", (*_UNDAMPED, ("M", 10))),
    Scipy("anderson", (*_UNDAMPED, ("M", 20))),
    Scipy("anderson", (*_UNDAMPED, ("M", 10), ("w0", 1e-4))),
    Scipy("broyden1", (("max_rank", 100),)),
    Scipy("broyden1", (*_UNDAMPED, ("max_rank", 10))),
    Scipy("broyden1", (*_UNDAMPED, ("max_rank", 100))),
    Scipy("newton_krylov"),
    Scipy("newton_krylov", (("method", "gmres"), ("inner_maxiter", 10))),
    Scipy("newton_krylov", (("line_search", None),)),
]


def other_peers(case: Case) -> list[Solver]:
    """The outside solvers that apply to the case, apart from JAXopt's Anderson."""
    peers = [JAXOPT_ITERATION, OptimistixIteration()]
    peers += [OptimistixNewton(10), OptimistixNewton(20)]
    if case.unknowns < case.budget:
        peers.append(OptimistixNewton())
    return peers if case.batched else peers + _SCIPY


def textbook() -> list[Solver]:
    """Our named methods, each with its default arguments."""
    names = "Picard AAP Anderson RestartedAnderson NewtonGMRES SQUAREM Broyden"
    return [Jaxaap(f"jaxaap {name}", getattr(jaxaap, name)()) for name in names.split()]


def method_of(name: str) -> str:
    """Strip the setting from a solver's name."""
    return name.split("(")[0].strip()


def library_of(name: str) -> str:
    return name.split()[0]


def kind_of(name: str) -> str:
    """The method, except that our textbook methods are all of one kind."""
    ours = library_of(name) == "jaxaap" and name != DEFAULT.name
    return "textbook" if ours else method_of(name)
