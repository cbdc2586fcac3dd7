"""The phones on a call, and their controls."""
