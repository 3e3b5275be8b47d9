"""`python -m pymc_ggm` is the command `pymc-ggm`."""

import sys

from pymc_ggm.api.cli import main

if __name__ == "__main__":
    sys.exit(main())
