"""`Auto`: its plan, its four rules, and the sweep and the mix that they steer."""
