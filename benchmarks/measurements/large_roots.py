"""Systems of 3 to 10,000 unknowns: which are solved, and which are wrongly claimed."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxaap
from benchmarks.measurements.tools.options import Options
from benchmarks.measurements.tools.peer_cache import PeerCache
from benchmarks.problems.case import Case
from benchmarks.problems.larger_systems import HELD_OUT, TUNING, System
from benchmarks.reporting.report import Report, Standing, Target, table

Row = dict[str, Any]
Claim = tuple[Any, bool]
OURS, SYSTEMS = "jaxaap find_root", TUNING | HELD_OUT
# The share of the first residual that a root may leave.
REDUCTION = 1e-8
SOLVED, WRONG, FAILED, TOO_LARGE = "solved", "wrong", "failed", "too large"
_DENSE, _STEPS, _TOLERANCE = 2000, 100, 1e-10


def _ours(f: System, x0: np.ndarray) -> Claim:
    solution = jax.jit(partial(jaxaap.find_root, f))(x0)
    return solution.value, solution.success


def _scipy(method: str, f: System, x0: np.ndarray) -> Claim:
    compiled, jacobian = jax.jit(f), jax.jit(jax.jacfwd(f))
    target = _TOLERANCE * np.linalg.norm(compiled(x0))
    settings: Any = {
        "hybr": {"jac": jacobian, "tol": _TOLERANCE},
        "krylov": {"options": {"fatol": target, "maxiter": _STEPS}},
        "df-sane": {"options": {"ftol": _TOLERANCE, "maxfev": 20_000}},
    }[method]
    try:
        with warnings.catch_warnings(action="ignore"):
            residual = lambda x: np.asarray(compiled(x))
            result = scipy.optimize.root(residual, x0, method=method, **settings)
    except (ValueError, ArithmeticError):  # It has met NaN.
        return x0, False
    return result.x, result.success


def _optimistix(kind: type, f: System, x0: np.ndarray) -> Claim:
    atol = _TOLERANCE * min(np.linalg.norm(f(x0)), 1e3)
    solver, fn = kind(_TOLERANCE, atol), lambda x, _: f(x)
    found = optimistix.root_find(fn, solver, x0, max_steps=_STEPS, throw=False)
    return found.value, found.result == optimistix.RESULTS.successful


# With the most unknowns that each is given.
PEERS = {
    "SciPy hybr": (partial(_scipy, "hybr"), _DENSE),
    "SciPy krylov": (partial(_scipy, "krylov"), np.inf),
    "SciPy df-sane": (partial(_scipy, "df-sane"), np.inf),
    "Optimistix Newton": (partial(_optimistix, optimistix.Newton), _DENSE),
    "Optimistix Dogleg": (partial(_optimistix, optimistix.Dogleg), _DENSE),
}


def _outcome(solver: Callable[..., Claim], f: System, x0: np.ndarray) -> str:
    x, is_claimed = solver(f, x0)
    left, first = (np.linalg.norm(jax.jit(f)(u)) for u in (x, x0))
    return SOLVED if left <= REDUCTION * first else WRONG if is_claimed else FAILED


@jax.enable_x64()
def _rows(name: str) -> list[Row]:
    f, x0, _ = SYSTEMS[name]
    cache = PeerCache(Case("float64", f, x0, (), REDUCTION, _STEPS))
    by = {OURS: _outcome(_ours, f, x0)}
    for key, (solver, most) in PEERS.items():
        fits = len(x0) <= most
        by[key] = cache.get(key, _outcome, solver, f, x0) if fits else TOO_LARGE
    return [{"system": name, "unknowns": len(x0), "by": by}]


def measure(options: Options) -> list[Row]:
    return options.gather(_rows, options.choose(SYSTEMS, {"cournot"}, HELD_OUT))


def report(rows: list[Row]) -> Report:
    names, held_out = list(rows[0]["by"]), [r for r in rows if r["system"] in HELD_OUT]
    count = lambda rows, name, outcome: sum(row["by"][name] == outcome for row in rows)
    solved = {name: count(rows, name, SOLVED) for name in names}
    header = (
        *("Solver", f"Solved of {len(rows)}", f"Of the {len(held_out)} held out"),
        *("Success without a root", "Too large to try"),
    )
    columns = [(rows, SOLVED), (held_out, SOLVED), (rows, WRONG), (rows, TOO_LARGE)]
    lines = [[name, *(count(u, name, what) for u, what in columns)] for name in names]
    by_system = [(row["system"], row["unknowns"], *row["by"].values()) for row in rows]
    wrong, best = count(rows, OURS, WRONG), max(names[1:], key=solved.get)
    target = Target(
        "Systems of 3 to 10,000 unknowns",
        "Nine in ten, and none wrong",
        f"{solved[OURS]} of {len(rows)}, {wrong} wrong",
        solved[OURS] >= 0.9 * len(rows) and not wrong,
    )
    standing = Standing(
        f"{target.subject}, of {len(rows)}",
        [solved[OURS]],
        solved[best],
        f"{best}, which can try {len(rows) - count(rows, best, TOO_LARGE)}",
    )
    return Report(
        table(header, lines),
        [table(("System", "Unknowns", *names), by_system)],
        [target],
        standings=[standing],
    )
