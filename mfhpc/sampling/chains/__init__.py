"""Markov chains: their kernels, HF runs at their states, and the split of their budget."""
