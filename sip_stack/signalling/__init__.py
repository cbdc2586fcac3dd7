"""SIP itself (RFC 3261): messages, transports, transactions, dialogs and registration."""
