"""The loops, stopping and derivatives, each written once for all methods."""
