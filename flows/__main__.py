"""`python -m battgrade.flows`, for where the `battgrade` script is not on the path."""

import sys

from battgrade.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
