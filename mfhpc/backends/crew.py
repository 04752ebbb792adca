"""An alias of `dask.node`, which the worker jobs' scripts from earlier releases run."""

import sys

from mfhpc.backends.dask.node import main

if __name__ == "__main__":
    sys.exit(main())
