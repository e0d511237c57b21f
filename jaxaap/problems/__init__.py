"""Ready-made fixed-point problems, for examples, tests and benchmarks."""

from jaxaap.problems._equations import Problem, bratu, h_equation
from jaxaap.problems._libsvm import load_dataset, read_libsvm
from jaxaap.problems._logistic import logistic_loss, logistic_regression
from jaxaap.problems._nmf import nmf, nonnegative

__all__ = [
    "Problem",
    "bratu",
    "h_equation",
    "load_dataset",
    "logistic_loss",
    "logistic_regression",
    "nmf",
    "nonnegative",
    "read_libsvm",
]
