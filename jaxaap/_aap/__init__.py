"""Algorithm 2.1: the sweep and the mix, for the public functions and the methods."""
