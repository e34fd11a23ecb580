"""The parts of JPEG 2000 that Stillwire needs beyond what Pillow exposes."""
