"""The call-taker's console."""
