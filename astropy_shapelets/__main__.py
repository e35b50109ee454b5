"""``python -m astropy_shapelets``, the same as ``astropy-shapelets``."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
