"""What the server needs that knows nothing of calls: tasks, the clock, ports and rate limits."""
