"""Checks input, and runs stages. A stage owns stopping, history, checkpoints and the final verification."""
