"""The process that `almton benchmark` starts."""

import importlib
import sys

if __name__ == "__main__":
    try:
        module = importlib.import_module(f"{__package__}.{sys.argv[1].replace('-', '_')}")
        sys.exit(module.main(sys.argv[2:]))
    except KeyboardInterrupt:
        sys.exit(130)
