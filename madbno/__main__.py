"""``python -m madbno`` is the command ``madbno``."""

import sys

from madbno.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
