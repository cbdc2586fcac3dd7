"""How well a call's media is getting through. What has not been measured is null."""

from pydantic import BaseModel, Field


class SpacingBin(BaseModel):
    up_to_ms: int | None = Field(description="Null for the last bin, which has no upper edge")
    packets: int


class StreamQuality(BaseModel):
    """Of what the caller sends. Counts are for the whole call, and rates for the last 10 s."""

    packets: int
    lost: int
    loss_percent: float | None
    reordered: int
    duplicates: int
    late: int = Field(description="Came, but too late to be played")
    jitter_ms: float | None
    spacing: list[SpacingBin] = Field(description="A histogram of the time between packets")
    received_kbps: float | None
    sent_kbps: float | None
    round_trip_ms: float | None = None
    encryption: str | None = None


class AudioQuality(StreamQuality):
    r_factor: float | None = Field(description="ITU-T G.107, over the whole call")
    mos: float | None
    recent_mos: float | None = Field(description="Over the last 10 s")


class DeviceLoad(BaseModel):
    """What the caller agent uses; 100 is one whole core."""

    cpu_percent: float
    sent_kbps: float
    received_kbps: float


class LinkQuality(BaseModel):
    """What the link from the watched phone can spare, beside its voice and commands."""

    budget_kbps: float | None = Field(description="For pictures and video; null is no limit")
    is_limit: bool = Field(description="The link is too weak for full video")


class Quality(BaseModel):
    audio: AudioQuality | None = None
    video: StreamQuality | None = None
    device: DeviceLoad | None = None
    link: LinkQuality | None = None
