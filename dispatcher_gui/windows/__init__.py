"""The windows and dialogs that open beside the desk, and the login page before it."""
