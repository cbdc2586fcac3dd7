"""The server under load, on one core, with the load on the other: `python -m benchmarks.load`."""
