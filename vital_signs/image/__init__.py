"""Judging a picture: its exposure, sharpness and motion blur."""
