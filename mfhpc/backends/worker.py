"""Running campaigns from earlier releases run this module."""

from mfhpc.backends.dask.worker import main

if __name__ == "__main__":
    main()
