"""A solve on vectors: its request, the one loop, and when to stop."""
