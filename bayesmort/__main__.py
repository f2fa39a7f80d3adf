"""`python -m bayesmort` is the command `bayesmort`."""

import sys

from bayesmort.cli import main

if __name__ == "__main__":
    sys.exit(main())
