"""Packets, messages, keys and packet files."""
