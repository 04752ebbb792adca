"""What the engine itself costs: `python -m benchmarks.orchestration`."""
