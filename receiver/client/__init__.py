"""Fetching from a sender: sockets, transports, options and mirrors."""
