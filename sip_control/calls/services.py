"""What every call shares."""

from dataclasses import dataclass, field

from control_protocol.cpr_script import CprScript, built_in
from sip_control.calls.announcements import Announcements
from sip_control.calls.references import References
from sip_control.calls.staff import Staff
from sip_control.config import Config
from sip_control.devices.pictures import RelayLink
from sip_control.records.recorder import Recorder
from sip_control.runtime.tasks import Tasks
from sip_stack.signalling.address import join_host_port
from sip_stack.signalling.endpoint import Endpoint


@dataclass(frozen=True)
class Services:
    config: Config
    endpoint: Endpoint
    tasks: Tasks
    relay: RelayLink
    http_port: int
    references: References = field(default_factory=References)
    staff: Staff = field(default_factory=Staff)
    announcements: Announcements = field(default_factory=Announcements)
    recorder: Recorder | None = None
    cpr_script: CprScript = field(default_factory=built_in)

    def url_for(self, our_host: str) -> str:
        """Of the API, for a caller who knows us as `our_host`."""
        if self.config.scheme == "https":
            return f"https://{join_host_port(self.config.tls.name or our_host, self.http_port)}"
        return f"http://{join_host_port(our_host, self.http_port)}"
