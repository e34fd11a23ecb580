"""Live video: its frames, their coding, and their supply to a transfer."""
