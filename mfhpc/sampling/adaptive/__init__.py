"""The rounds of `auto` and `kde-ais`: where to propose points, and which of them to run."""
