"""The driver: checks input, picks the parts, and owns stopping, history and the final verification."""
