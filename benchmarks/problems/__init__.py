"""The problems that the benchmark solves, and the checks on their answers."""
