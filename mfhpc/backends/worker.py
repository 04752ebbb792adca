"""An alias of `dask.worker`, which running campaigns from earlier releases start."""

from mfhpc.backends.dask.worker import main

if __name__ == "__main__":
    main()
