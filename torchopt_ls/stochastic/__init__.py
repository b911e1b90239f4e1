"""Training on mini-batches: the step rule in ``rule.py``, and the optimiser that applies it to torch's."""
