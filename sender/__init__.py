"""Serving, pushing and one-way sending. Private."""
