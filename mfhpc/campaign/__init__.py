"""Runs a study: the task graph, the budget ledger and the coordinator."""
