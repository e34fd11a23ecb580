"""Coding for the eye: a stage around the JPEG 2000 stream that weights its errors by how much they show."""
