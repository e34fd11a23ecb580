"""The echo-port probe, its statistics and the echo server. Private."""
