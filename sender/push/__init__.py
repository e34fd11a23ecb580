"""A camera's side of `put`."""
