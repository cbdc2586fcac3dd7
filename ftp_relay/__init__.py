"""A drop box for pictures, over FTP: callers put them in, the server takes them out."""
