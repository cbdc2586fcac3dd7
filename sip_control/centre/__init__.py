"""All the calls together: admitting and routing them, their history, and the centre's health."""
