"""The base's side of `put`."""
