"""Reads the results of a CalculiX job from its .dat and .frd files."""
