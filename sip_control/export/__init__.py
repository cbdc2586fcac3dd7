"""A call's whole record as a signed zip, and checking one."""
