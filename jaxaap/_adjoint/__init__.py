"""The derivative of a solution: the implicit rule, and its linear solve."""
