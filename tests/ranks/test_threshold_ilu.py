"""ILU with a threshold, which factorises across the ranks."""
