"""Our figures beside those of the four papers. docs/papers.md holds the results."""
