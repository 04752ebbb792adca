"""Variance reduction with LF models: control variates, telescoping sums and allocation."""
