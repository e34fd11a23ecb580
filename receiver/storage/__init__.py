"""What a receiver keeps on disk: pictures, parts, packets and routes."""
