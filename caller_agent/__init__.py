"""The caller's device: phone, camera, sound and uploads."""

import firstminute_compat

firstminute_compat.install(__name__)
