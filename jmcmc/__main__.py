"""``python -m jmcmc`` is the ``jmcmc`` command."""

import sys

from jmcmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
