"""The HTTP API and its WebSockets."""
