"""Estimates P as the surrogate's sum over a pool, plus a correction from the HF runs."""
