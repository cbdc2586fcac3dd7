"""What happened in a call, and who is told: the store, consoles, webhooks and logs."""
