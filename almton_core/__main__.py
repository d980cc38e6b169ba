"""`python -m almton_core` is the `almton` command."""

import sys

from almton_core.cli import main

if __name__ == "__main__":
    sys.exit(main())
