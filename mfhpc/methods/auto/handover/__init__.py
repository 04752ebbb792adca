"""Hands the budget over to subset simulation where no surrogate can predict HF."""
