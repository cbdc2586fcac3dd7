"""Why a request about a call cannot be carried out. The API answers 404 and 409 to these."""


class NoSuchCall(LookupError):
    pass


class NotNow(Exception):
    """The call's state does not allow it."""
