"""`python -m jaxaap`: compare the methods on one problem."""

import sys

from jaxaap._demo.command import main

if __name__ == "__main__":
    sys.exit(main())
