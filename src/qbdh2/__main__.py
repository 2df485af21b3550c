"""`python -m qbdh2`, which is the `qbdh2` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
