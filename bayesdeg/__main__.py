"""Run the command line as ``python -m bayesdeg``."""

import sys

from bayesdeg.cli import main

if __name__ == "__main__":
    sys.exit(main())
