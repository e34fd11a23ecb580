"""How much may be in flight to a client, and when it may leave. No I/O."""
