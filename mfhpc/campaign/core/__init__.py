"""The task graph, the ledger and the coordinator. Nothing here does I/O or reads a clock."""
