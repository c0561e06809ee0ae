"""When to stop: small criteria that judge an iterate, and that combine. `choice.py` puts them together."""
