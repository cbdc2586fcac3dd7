"""Pulse and blinks from a face."""
