# PICTURES=/path/to/photos docker compose up
# Ports are published on loopback only. Before opening them, read docs/security.md.
services:
  sender:
    build: .
    command: [serve, /pictures]
    volumes:
      - ${PICTURES:-./docs/images}:/pictures:ro
    ports:
      - 127.0.0.1:7420:7420/udp
      - 127.0.0.1:7420:7420/tcp
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    restart: unless-stopped

  echo:
    build: .
    command: [echo, --listen, "0.0.0.0:7007"]
    ports:
      - 127.0.0.1:7007:7007/udp
      - 127.0.0.1:7007:7007/tcp
    read_only: true
    cap_drop: [ALL]
    healthcheck:
      test: [CMD, stillwire, probe, "127.0.0.1:7007", --count, "3"]
    restart: unless-stopped

  # Keeps the sender's newest picture in the volume.
  receiver:
    build: .
    command: [get, sender, --follow, -o, /received/newest.png]
    volumes:
      - received:/received
    cap_drop: [ALL]
    healthcheck:
      disable: true
    depends_on:
      sender:
        condition: service_healthy

volumes:
  received:
