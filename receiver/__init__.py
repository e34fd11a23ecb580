"""Fetching, the inbox, listening and the pages. Private."""
