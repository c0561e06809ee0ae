"""Preconditioners for a matrix of two fields, which are made of other preconditioners."""
