"""The building blocks of the paper: sweeps, mixes and the secant history."""
