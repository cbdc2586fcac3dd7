"""One revision of the database in each module, oldest first."""
