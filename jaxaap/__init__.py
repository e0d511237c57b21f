"""Fixed-point solvers for JAX."""
