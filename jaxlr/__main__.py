"""`python -m jaxlr` is the `jaxlr` command."""

import sys

from jaxlr.cli import main

sys.exit(main())
