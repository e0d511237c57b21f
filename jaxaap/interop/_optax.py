"""The place where optimizer states that 0.1.0 pickled look for their class."""

from jaxaap._drivers.accelerate import AccelerateState

__all__ = ["AccelerateState"]
