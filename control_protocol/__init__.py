"""The messages that devices, the server and consoles exchange."""
