"""Queued batch scripts from earlier releases run this module."""

import sys

from mfhpc.backends.slurm.supervisor import main

if __name__ == "__main__":
    sys.exit(main())
