"""The classes of `jaxaap.compat`."""
