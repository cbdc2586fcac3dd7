"""The answering point: takes calls, anchors their media, keeps their record, serves consoles."""

import firstminute_compat

firstminute_compat.install(__name__)
