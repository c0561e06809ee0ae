"""Incomplete factorisations."""
