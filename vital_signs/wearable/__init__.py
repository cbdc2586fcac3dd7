"""A wearable monitor: reading what it sends, and judging it."""
