"""Decoding for display, and the local pages."""
