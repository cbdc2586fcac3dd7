"""Pulse from a photoplethysmogram (PPG), such as a fingertip on a camera."""
