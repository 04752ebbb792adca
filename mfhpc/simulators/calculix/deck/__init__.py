"""Reads a CalculiX input deck, and writes it for each run."""
