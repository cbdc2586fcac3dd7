"""The messages that devices, the server and consoles exchange."""

import firstminute_compat

firstminute_compat.install(__name__)
