"""The accuracy and the cost of `vital_signs`, on real recordings."""
