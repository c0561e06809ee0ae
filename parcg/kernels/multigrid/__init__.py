"""Multigrid's set-up and cycle, on block compressed rows."""
