"""Runs the command line as `python -m mfhpc`."""

import sys

from mfhpc.cli.main import main

sys.exit(main())
