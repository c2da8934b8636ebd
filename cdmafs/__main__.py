"""Run the command as ``python -m cdmafs``."""

import sys

from cdmafs._cli import main

if __name__ == "__main__":
    sys.exit(main())
