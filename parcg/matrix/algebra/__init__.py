"""Matrices made from other matrices: products, the Galerkin product PᴴAP, and submatrices."""
