"""What programs written for torch's optimisers do, and expect."""

import torchopt_ls as tls

from .support import (
    assert_close,
    the_eight,
)


@the_eight
def test_an_objective_that_maximises_is_maximised(method, device):
    model = tls.functions.NormalMixture().to(device)
    method(model.parameters()).solve(model)
    assert_close(model.x, [1.44109143, 1.15287314], 1e-7)
    optimizer = method(model.parameters(), maximize=False)
    model.x.data += 0.1
    assert optimizer.step(model) > optimizer.result.loss
