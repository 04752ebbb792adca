"""The files of a run: writing what a solver reads, and reading what it wrote."""
