"""When a run ends, and what it may then claim.

After each iterate ``rule`` makes cheap tests, which can only *claim* that the run has converged or
gets no further. ``verdict`` checks a claim with extra closure calls. It measures each parameter's
``units``, predicts the gain that is left by a ``newton_step``, compares that with the ``noise`` of
the loss, and tests for ``faults``.
"""
