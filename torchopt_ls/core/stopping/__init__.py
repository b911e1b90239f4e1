"""When a run ends, and what it may then claim.

``rule``
    Cheap tests after each iterate. They can only make a *claim*: that the run has converged,
    or that it gets no further.
``verdict``
    Checks a claim with extra closure calls, and either confirms it, restarts the run, or says
    what is wrong. It draws on the four modules below.
``units``
    Measures each parameter's own unit from the curvature of the loss.
``newton_step``
    Predicts, in those units, how much the loss can still fall.
``noise``
    Measures the rounding error of the loss.
``faults``
    Tests for randomness, a kink and a wrong gradient.
"""
