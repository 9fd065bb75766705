"""A loop in a PLC, whatever protocol reaches it: its keys, its handshake, and a program that stands in for it."""
