"""The batched methods. Each is its textbook form with one more dimension, and masks for branches."""
