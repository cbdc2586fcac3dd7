"""Cardiac arrest: the two questions, coaching, its beat, and the rate of compressions."""
