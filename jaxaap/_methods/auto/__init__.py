"""The default method, which `method=None` stands for."""

from dataclasses import replace
from typing import Any, Literal

from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.plan import blind_plan
from jaxaap._methods.auto.stepper import AutoStepper
from jaxaap._methods.base import Domain, Method, settings


@settings
class Auto(Method):
    """The default: windowed AAP in a trust region, planned from what the map costs.

    It heads for a stable fixed point, as plain iteration does. It relaxes a map that
    expands, and falls back on plain iteration if mixing makes no progress. Its iterates
    may change from release to release. A step is three evaluations.

    Args:
        stable: A fixed point is stable if no eigenvalue of dg/dx there has a real part
            above 1. None prefers a stable one, and takes another if the iteration
            leads nowhere. True never falls back. False takes any fixed point, and does
            not check that it is isolated.
        goal: "time" weighs the cost of g against that of mixing. "evaluations" spends
            any arithmetic that saves a call of g.

    Examples:
        >>> g = lambda m: jnp.tanh(1.5 * m)  # Its fixed point at zero repels.
        >>> round(float(jaxaap.solve(g, 0.1, method=jaxaap.Auto()).value), 4)
        0.8586
    """

    stable: bool | None = None
    goal: Literal["time", "evaluations"] = "time"

    def __post_init__(self) -> None:
        if not (self.stable is None or isinstance(self.stable, bool)):
            raise TypeError(f"stable must be None, True or False, not {self.stable!r}.")
        if self.goal not in ("time", "evaluations"):
            raise ValueError(
                f'goal must be "time" or "evaluations", not {self.goal!r}.'
            )

    def _stepper(self, domain: Domain, x: Vector) -> AutoStepper:
        return AutoStepper(domain, blind_plan(x, self.goal), self.stable)


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be None or an instance such as jaxaap.Auto(), not {method!r}."
        )


def or_default(method: Method | None) -> Method:
    return Auto() if method is None else method


def without_preference(method: Method | None) -> Method:
    """Like `or_default`, for a problem whose solution need not attract."""
    method = or_default(method)
    if isinstance(method, Auto) and method.stable is None:
        return replace(method, stable=False)
    return method
