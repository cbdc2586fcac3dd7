"""SIP and its media, layered as RFC 3261 is: message, transport, transaction, dialog, session."""

import firstminute_compat

firstminute_compat.install(__name__)
