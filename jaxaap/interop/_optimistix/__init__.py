"""The solvers that `jaxaap.interop.optimistix` offers."""
