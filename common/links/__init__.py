"""Addresses, and the links that carry datagrams."""
