FROM python:3.11-slim-bookworm AS base
RUN useradd --system --uid 911 firstminute && install -d -o firstminute -m 700 /data
COPY deploy /app/deploy

FROM base AS kamailio
RUN apt-get update \
    && apt-get install -y --no-install-recommends kamailio kamailio-postgres-modules postgresql-client \
    && rm -rf /var/lib/apt/lists/*
USER firstminute
HEALTHCHECK CMD ["/app/deploy/healthy", "sip", "127.0.0.1", "5060"]

FROM base AS coturn
RUN apt-get update \
    && apt-get install -y --no-install-recommends coturn \
    && rm -rf /var/lib/apt/lists/*
USER firstminute
HEALTHCHECK CMD ["/app/deploy/healthy", "stun", "127.0.0.1", "3478"]

# The server and the relay. It has no face model: that needs the `vision` extra, and libgl1.
FROM base AS server
RUN --mount=target=/source pip install --no-cache-dir '/source[cluster]'
USER firstminute
VOLUME /data
HEALTHCHECK CMD ["/app/deploy/healthy", "sip", "127.0.0.1", "5060"]
CMD ["firstminute", "serve", "--data=/data/server", "--config=/app/deploy/firstminute.toml"]
