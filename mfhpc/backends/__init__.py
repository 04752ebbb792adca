"""Backends, which run tasks. A backend knows nothing of methods, budgets or stored runs."""
