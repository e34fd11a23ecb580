"""Serving: sockets, timers, workers and metrics."""
