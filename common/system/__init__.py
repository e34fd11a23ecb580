"""All that differs between platforms: files, child processes, signals, memory, socket options."""
