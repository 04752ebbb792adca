"""Variance reduction with cheap models: control variates, telescoping sums and allocation."""
