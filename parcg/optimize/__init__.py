"""Nonlinear minimisation on distributed vectors."""
