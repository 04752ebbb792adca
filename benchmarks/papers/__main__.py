"""Reproduces the papers' tables, and compares all methods at equal cost."""

from benchmarks.papers import TABLES
from benchmarks.runner import main

if __name__ == "__main__":
    main("papers", __doc__, TABLES)
