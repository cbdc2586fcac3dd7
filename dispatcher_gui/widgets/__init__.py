"""The theme, and the building blocks that panels and windows share."""
