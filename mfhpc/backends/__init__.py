"""Where tasks run. A backend knows nothing of methods, budgets or stored runs."""
