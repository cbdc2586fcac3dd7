"""Playing recordings to the estimators as a live call would, window by window."""
