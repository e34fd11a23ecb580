"""Pictures, JPEG 2000, schemes, the wire format and loss models. Private."""
