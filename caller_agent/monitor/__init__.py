"""The wearable monitor: it watches one wearer, and tells a clinician or calls for help."""
