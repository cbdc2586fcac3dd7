"""A call's media: SDP offer and answer, RTP streams, their codecs and their encryption."""
