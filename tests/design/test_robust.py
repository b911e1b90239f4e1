"""The median, against NumPy's."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_ls.design.robust import median


@given(pairs=st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 3)), min_size=1, max_size=40))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_weight_counts_as_copies(pairs, dtype, device):
    values, counts = np.array(pairs).T
    copies = np.repeat(values, counts)
    plain, distinct, weights = (
        torch.tensor(part, dtype=dtype, device=device) for part in (copies, values, counts)
    )
    assert median(plain, None) == median(distinct, weights) == np.median(copies)
    assert plain.tolist() == copies.tolist()
