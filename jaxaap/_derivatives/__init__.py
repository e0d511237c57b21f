"""The derivative of a fixed point: its rule, its adjoints and linearisation."""
