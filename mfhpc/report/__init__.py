"""Presents a stored campaign as an HTML page, a CSV table or a task graph."""
