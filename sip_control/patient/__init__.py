"""A patient's readings, the measuring that the server does itself, and alarms."""
