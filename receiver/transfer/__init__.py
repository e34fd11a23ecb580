"""The receiver's protocol: datagrams in, requests out. No I/O."""
