"""Markov chains: their kernels, subset simulation, and HF runs at their states."""
