r"""The theory of AAP as computable quantities.

The notation is that of Feng, Laiu and Strohmer, "Convergence analysis of the
Alternating Anderson-Picard method for nonlinear fixed-point problems": at a point $x$,
$f = g(x) - x$ is the residual and $J = g'(x) - I$ its Jacobian.

Every function is pure and works under `jit` and `vmap`, with `m` static. A `sweep` is
a result of `jaxaap.picard_sweep`. Vectors are pytrees like `x`. Matrices have one row
per real unknown, in the order of the leaves; a complex entry takes two rows. Functions
that take `g` need its forward-mode derivative.
"""

from jaxaap.analysis._bounds import (
    forcing_term_bound,
    gain_bound,
    krylov_distance_bounds,
    multisecant_error_bound,
    q_factor_bound,
    residual_bound,
    vandermonde_bound,
)
from jaxaap.analysis._diagnose import Diagnosis, diagnose
from jaxaap.analysis._gmres import (
    GMRESStep,
    apply_inverse,
    apply_multisecant,
    forcing_term,
    krylov_distances,
    krylov_matrix,
    multisecant_error,
    multisecant_gmres,
    newton_gmres,
    secant_conditions,
    secant_matrices,
)
from jaxaap.analysis._spectrum import Spectrum, spectrum

__all__ = [
    "Diagnosis",
    "GMRESStep",
    "Spectrum",
    "apply_inverse",
    "apply_multisecant",
    "diagnose",
    "forcing_term",
    "forcing_term_bound",
    "gain_bound",
    "krylov_distance_bounds",
    "krylov_distances",
    "krylov_matrix",
    "multisecant_error",
    "multisecant_error_bound",
    "multisecant_gmres",
    "newton_gmres",
    "q_factor_bound",
    "residual_bound",
    "secant_conditions",
    "secant_matrices",
    "spectrum",
    "vandermonde_bound",
]
