"""The rate of chest compressions, from video, an accelerometer or a trace of motion."""
