"""Surrogates of HF, fitted to the runs so far."""
