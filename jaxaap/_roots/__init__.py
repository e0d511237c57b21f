"""The parts of `find_root`: gauging f, moving towards a root, and when to do which."""
