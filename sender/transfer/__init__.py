"""The sender's protocol: requests in, datagrams out. No I/O."""
