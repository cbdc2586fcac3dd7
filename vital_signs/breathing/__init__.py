"""Breathing, from an accelerometer on the chest or from the pulse wave."""
