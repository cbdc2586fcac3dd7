"""The parts of the desk that show the call and the scene, and control the caller's phone."""
