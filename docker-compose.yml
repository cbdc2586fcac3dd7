# By default this runs one server and its picture relay. The `cluster` profile adds Kamailio,
# PostgreSQL, coturn and a second server node. docs/operations.md explains how to start either setup.
# Secrets have no defaults: set them in .env.
name: firstminute

x-service: &service
  # Host networking avoids NAT: SIP and SDP embed IP addresses, and RTP uses thousands of ports.
  network_mode: host
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-often: &often
  interval: 5s
  timeout: 4s
  start_period: 30s

x-node: &node
  <<: *service
  build: { context: ., target: server }
  # Longer than `drain_s` (300 s), so that Docker does not kill a node that is still draining calls.
  stop_grace_period: 310s
  volumes:
    - data:/data
    - ./deploy/firstminute.toml:/app/deploy/firstminute.toml:ro
  environment:
    FIRSTMINUTE_RELAY_SECRET: ${FIRSTMINUTE_RELAY_SECRET:?set it in .env; openssl rand -hex 24}
    FIRSTMINUTE_DATABASE: ${FIRSTMINUTE_DATABASE:-}
    FIRSTMINUTE_TURN_SECRET: ${FIRSTMINUTE_TURN_SECRET:-}
  depends_on:
    postgres: { condition: service_healthy, required: false }

services:
  server:
    <<: *node
    command:
      - firstminute
      - serve
      - --data=/data/server
      - --sip-port=${SIP_PORT:-5060}
      - --http-port=${HTTP_PORT:-8080}
      - --set=node=server
      - &config --config=/app/deploy/firstminute.toml
      - &host --host=${ADDRESS:-127.0.0.1}
      - &relay-port --ftp-port=${FTP_PORT:-2121}
      - &relay-host --set=relay.host=${ADDRESS:-127.0.0.1}
      - &logs --set=log_format=json
      - &proxies --set=proxies=${PROXIES:-}
      - &ring --set=ring_interval_s=${RING_INTERVAL_S:-}
      - &turn --set=page.turn=${TURN:-}
    healthcheck:
      <<: *often
      test: [CMD, /app/deploy/healthy, sip, "${ADDRESS:-127.0.0.1}", "${SIP_PORT:-5060}"]

  relay:
    <<: *service
    build: { context: ., target: server }
    command: [firstminute, relay, --data=/data/relay, *config, *host, *relay-port, *logs]
    volumes:
      - relay:/data
      - ./deploy/firstminute.toml:/app/deploy/firstminute.toml:ro
    environment:
      FIRSTMINUTE_RELAY_SECRET: ${FIRSTMINUTE_RELAY_SECRET:?set it in .env; openssl rand -hex 24}
    healthcheck:
      <<: *often
      test: [CMD, /app/deploy/healthy, tcp, "${ADDRESS:-127.0.0.1}", "${FTP_PORT:-2121}"]

  second:
    <<: *node
    profiles: [cluster]
    command:
      - firstminute
      - serve
      - --data=/data/second
      - --sip-port=${SECOND_SIP_PORT:-5064}
      - --http-port=${SECOND_HTTP_PORT:-8081}
      - --set=node=second
      - --set=recordings=/data/server/recordings
      - *config
      - *host
      - *relay-port
      - *relay-host
      - *logs
      - *proxies
      - *ring
      - *turn
    healthcheck:
      <<: *often
      test: [CMD, /app/deploy/healthy, sip, "${ADDRESS:-127.0.0.1}", "${SECOND_SIP_PORT:-5064}"]

  kamailio:
    <<: *service
    profiles: [cluster]
    build: { context: ., target: kamailio }
    command:
      - /app/deploy/cluster/start-kamailio
      - ${ADDRESS:-127.0.0.1}:${PROXY_PORT:-5060}
      - ${ADDRESS:-127.0.0.1}:${SIP_PORT:-5060}
      - ${ADDRESS:-127.0.0.1}:${SECOND_SIP_PORT:-5064}
      - ${MORE_NODES:-}
    environment:
      FIRSTMINUTE_DATABASE: ${FIRSTMINUTE_DATABASE:-}
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *often
      test: [CMD, /app/deploy/healthy, sip, "${ADDRESS:-127.0.0.1}", "${PROXY_PORT:-5060}"]

  coturn:
    <<: *service
    profiles: [cluster]
    build: { context: ., target: coturn }
    command:
      - /app/deploy/cluster/start-coturn
      - ${ADDRESS:-127.0.0.1}
      - ${TURN_PORT:-3478}
      - ${ADDRESS:-127.0.0.1}
      - ${MORE_ADDRESSES:-}
    environment:
      FIRSTMINUTE_TURN_SECRET: ${FIRSTMINUTE_TURN_SECRET:-}
    healthcheck:
      <<: *often
      test: [CMD, /app/deploy/healthy, stun, "${ADDRESS:-127.0.0.1}", "${TURN_PORT:-3478}"]

  postgres:
    <<: *service
    profiles: [cluster]
    image: postgres:15-bookworm
    user: postgres
    command:
      - postgres
      - --listen_addresses=${POSTGRES_ADDRESS:-127.0.0.1}
      - --port=${POSTGRES_PORT:-5432}
    tmpfs: [/tmp, "/var/run/postgresql:mode=1777"]
    volumes:
      - postgres:/var/lib/postgresql/data
    environment:
      POSTGRES_USER: firstminute
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
      # Without this, the image accepts any connection from this machine with no password.
      POSTGRES_INITDB_ARGS: --auth=scram-sha-256
      PGPORT: ${POSTGRES_PORT:-5432}
    healthcheck:
      <<: *often
      test: [CMD, pg_isready, --host=127.0.0.1, "--port=${POSTGRES_PORT:-5432}"]

volumes:
  data:
  relay:
  postgres:
