"""Erasure codes, planners, loss models and traces."""
