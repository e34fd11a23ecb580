"""Sending with no way back."""
