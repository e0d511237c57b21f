"""Where pickles that earlier releases wrote look for these classes."""

from jaxaap._loop.status import Solution, Status

__all__ = ["Solution", "Status"]
