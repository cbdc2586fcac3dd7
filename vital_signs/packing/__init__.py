"""Lossless storage of sampled signals, as the lines of text that they came in."""
