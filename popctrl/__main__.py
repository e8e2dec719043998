"""`python -m popctrl`."""

import sys

from popctrl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
