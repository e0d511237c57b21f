"""`find_root`: Newton's method, its acceptance test, and the bracket."""
