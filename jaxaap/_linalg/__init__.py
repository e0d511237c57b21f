"""Array and tracing tools that know nothing of fixed points."""
