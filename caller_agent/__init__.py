"""The caller's device: phone, camera, sound and uploads."""
