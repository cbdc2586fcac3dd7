"""The call-taker's console."""

import firstminute_compat

firstminute_compat.install(__name__)
