"""An alias of `backends.slurm.supervisor`, which queued batch scripts of earlier releases run."""

import sys

from mfhpc.backends.slurm.supervisor import main

if __name__ == "__main__":
    sys.exit(main())
