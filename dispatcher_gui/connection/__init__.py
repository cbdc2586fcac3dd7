"""The console's connections: to the server's API and media, and to the headset."""
