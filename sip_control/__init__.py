"""The answering point: takes calls, anchors their media, keeps their record, serves consoles."""
