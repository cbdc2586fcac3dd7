"""A call's sound and video, between the caller and the consoles."""
