"""The camera, microphone, speaker and motion sensor: each a device, a file or a simulation."""
