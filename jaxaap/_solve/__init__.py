"""`solve` and `iterate`: the loop, its plan, when to stop, and the result."""
