"""Problems with known answers that only the benchmarks and the tests use."""
