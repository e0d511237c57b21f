"""One file per method, each written against `base.Method`."""
