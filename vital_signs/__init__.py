"""Samples in, readings out."""

import firstminute_compat

firstminute_compat.install(__name__)
