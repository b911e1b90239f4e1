"""Mini-batch training with no learning rate, beside a tuned AdamW."""
