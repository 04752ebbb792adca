"""Worker jobs' scripts from earlier releases run this module."""

import sys

from mfhpc.backends.dask.node import main

if __name__ == "__main__":
    sys.exit(main())
