"""Blood pressure, five ways. Every figure from here is an estimate, and comes with its range."""
