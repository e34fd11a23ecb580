"""The coding schemes. Each is one module with `encode` and `decode`, as in interface.py."""
