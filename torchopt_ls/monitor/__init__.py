"""Watching a run: TensorBoard and plots."""
