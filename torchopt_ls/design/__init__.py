"""The data matrix, dense or sparse, and its scaling."""
