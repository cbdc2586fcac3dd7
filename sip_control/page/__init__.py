"""The caller page: a browser as a phone on a call."""
