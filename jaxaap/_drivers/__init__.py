"""The entry points and their results, each written once for all methods."""
