"""Scaling studies: their plans, records, launching, reports and predictions."""
