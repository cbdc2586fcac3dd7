"""Debian's Firefox and WebKitGTK, each with its own fake camera and microphone.

Playwright drives only its own builds of these, so they are spoken to in WebDriver. Each runs at
the phone's end of a `tests.support.links.Network`, which has no way out.
"""

from tests.support.engines.firefox import Firefox
from tests.support.engines.webkit import WebKit

__all__ = ["Firefox", "WebKit"]
