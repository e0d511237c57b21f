"""Our methods behind the interfaces of JAXopt and Optimistix."""
