"""Listening with no way back."""
