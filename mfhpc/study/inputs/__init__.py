"""Reads a study's inputs, and maps standard normal space to their joint distribution."""
