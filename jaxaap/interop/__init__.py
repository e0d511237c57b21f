"""Our methods behind the interfaces of optax, JAXopt and Optimistix."""
