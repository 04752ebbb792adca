"""Decides how the LF models are used, and runs them before the first run of HF."""
