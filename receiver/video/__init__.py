"""Watching live video."""
