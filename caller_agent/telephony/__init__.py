"""The agent's SIP phone, on pjsua2 or on our own stack."""
