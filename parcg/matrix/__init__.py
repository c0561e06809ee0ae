"""The row-partitioned matrix: assembly, local storage and products."""
