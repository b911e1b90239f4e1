"""The exact solver for quantile regression."""
