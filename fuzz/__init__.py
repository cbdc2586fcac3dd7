"""Fuzzing, which is too slow for CI: `make fuzz`. Each finding becomes a test."""
