"""A stored campaign for other readers: an HTML page, a CSV table, a graph."""
