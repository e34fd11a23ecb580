"""A reader for each format that needs its own, and Pillow for the rest. Each gives a `Decoded`."""
