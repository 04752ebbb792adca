"""Pools are the weighted points over which a surrogate is summed, and from which runs come."""
