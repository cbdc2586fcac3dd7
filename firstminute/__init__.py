"""The command line and the demo: wiring only."""

PASSWORD_VARIABLE = "FIRSTMINUTE_PASSWORD"
