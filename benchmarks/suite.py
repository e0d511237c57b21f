"""The 36 problems on which evaluations are counted, and the third that is held out."""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from benchmarks import families
from benchmarks.cases import REDUCTION, Case, make_case
from jaxaap import problems

BUDGET = 2000
REAL_DATA_BUDGET = 400
DATA_FILES = {
    "mushrooms": "mushrooms.xz",
    "a9a": "a9a.xz",
    "w8a": "w8a.bz2",
    "covtype": "covtype.libsvm.binary.bz2",
}


def has_data() -> bool:
    folder = os.environ.get("JAXAAP_DATA")
    return bool(folder) and all(
        Path(folder, name).is_file() for name in DATA_FILES.values()
    )


@functools.cache
def _read(data_set: str) -> tuple[Any, Any]:
    path = Path(os.environ["JAXAAP_DATA"], DATA_FILES[data_set])
    return problems.read_libsvm(path, prepare=True)


def logistic(data_set: str, mu: float) -> problems.Problem:
    with jax.enable_x64():
        return problems.logistic_regression(*_read(data_set), mu)


Builder = Callable[[], problems.Problem]
_ = functools.partial

FAMILIES: dict[str, dict[str, Builder]] = {
    "admm": {
        "lasso": families.admm_lasso,
        "quadratic": families.admm_quadratic_program,
    },
    "blp": {"easy": _(families.blp, -3, 0.5), "hard": _(families.blp, 1, 1.5)},
    "deq": {
        "relu-0.95": _(families.deq, "relu", False, 0.95),
        "relu-1.3": _(families.deq, "relu", False, 1.3),
        "relu-symmetric": _(families.deq, "relu", True, 1.3),
        "tanh": _(families.deq, "tanh", False, 1.2),
        "tanh-symmetric": _(families.deq, "tanh", True, 1.1),
    },
    "em": {
        "gaussian-apart": _(families.gaussian_mixture, 4.0),
        "gaussian-overlapping": _(families.gaussian_mixture, 2.5),
        "poisson": families.poisson_mixture,
    },
    "h-equation": {
        f"{albedo:g}": _(problems.h_equation, 200, albedo) for albedo in (0.5, 0.99, 1)
    },
    "logistic": {
        "a9a-1e-2": _(logistic, "a9a", 1e-2),
        "mushrooms-1e-3": _(logistic, "mushrooms", 1e-3),
        "w8a-1e-2": _(logistic, "w8a", 1e-2),
        "w8a-1e-4": _(logistic, "w8a", 1e-4),
    },
    "mean-field": {
        "hartree-sloshing": _(families.hartree, 3.0, 0.5),
        "hartree-weak": _(families.hartree, 1.0, 0.3),
        "ising-ordered": _(families.ising, 0.28, 0.1),
        "ising-warm": _(families.ising, 0.2, 0.1),
    },
    "pagerank": {f"{d:g}": _(families.pagerank, d) for d in (0.85, 0.99)},
    "proximal": {
        "lasso-easy": _(families.lasso, 0.3, 0.1),
        "lasso-hard": _(families.lasso, 0.9, 0.02),
        "nonnegative": families.nonnegative_least_squares,
    },
    "relaxation": {
        "bratu": _(problems.bratu, 32, 6.0),
        "diffusion": _(families.diffusion, 48, 2.5),
        "poisson": _(families.poisson, 32),
    },
    "sinkhorn": {f"{e:g}": _(families.sinkhorn, e) for e in (0.05, 0.005)},
    "value-iteration": {
        "garnet-0.9": _(families.garnet, 0.9),
        "garnet-0.99": _(families.garnet, 0.99),
        "gridworld-0.99": _(families.gridworld, 0.99),
    },
}
PROBLEMS = {
    f"{family}/{setting}": builder
    for family, settings in FAMILIES.items()
    for setting, builder in settings.items()
}

# Where a reduction of 1e-4 is within ten times the residual that float32 leaves at
# the solution.
FLOAT32_REDUCTION = {"relaxation/bratu": 3e-4, "value-iteration/gridworld-0.99": 3e-4}


def family_of(name: str) -> str:
    return name.split("/")[0]


def _held_out() -> frozenset[str]:
    """Every sixth family in alphabetical order, and every fifth problem of the rest."""
    whole = sorted(FAMILIES)[::6]
    rest = sorted(name for name in PROBLEMS if family_of(name) not in whole)
    return frozenset(PROBLEMS.keys() - rest) | frozenset(rest[4::5])


HELD_OUT = _held_out()
TUNING = frozenset(PROBLEMS) - HELD_OUT


def case(name: str, dtype: str) -> Case:
    # The last bits of a factorisation depend on the number of threads.
    with jax.enable_x64(), threadpool_limits(1):
        problem = PROBLEMS[name]()
    budget = REAL_DATA_BUDGET if family_of(name) == "logistic" else BUDGET
    reduction = FLOAT32_REDUCTION.get(name) if dtype == "float32" else None
    return make_case(name, problem, dtype, budget, reduction)


def cases(names: frozenset[str] = TUNING) -> Iterator[Case]:
    """Yield the named problems in both precisions, less real data if there is none."""
    for name in sorted(names):
        if has_data() or family_of(name) != "logistic":
            yield from (case(name, dtype) for dtype in REDUCTION)
