"""The mixer and `accelerate`, with the forms in which users store their states."""
