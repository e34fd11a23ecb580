"""Datagrams in streams of bytes: packet files, serial lines, KISS and hex logs."""
