"""Recordings as people bring them, read a block at a time."""
