"""Our solvers and their peers behind one call, and the settings that compete."""
