"""Several servers on one PostgreSQL database, shown to every console as one."""
