import sys

from mfhpc.cli.main import main

sys.exit(main())
