"""Heart sounds, from a microphone on the chest."""
