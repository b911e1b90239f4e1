"""What each kind of work costs. It is counted and never timed, so that results repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Prices:
    """The cost of each kind of work, in about nanoseconds. Only their ratios matter.

    Attributes:
        call: the operator calls of one iteration, however small its arrays.
        byte: reading a byte of the data.
        product: a multiplication in a large matrix product, for each byte of a number.
        entry: a few operations on one entry of an array, such as the loss of one row and output.
        pivot: a step of a factorisation, which more cores do not shorten.
    """

    call: float
    byte: float
    product: float
    entry: float
    pivot: float


# A few cores; and a data-centre GPU, from its published rates.
CPU = Prices(call=1.5e5, byte=0.04, product=0.0028, entry=8.0, pivot=0.0)
ACCELERATOR = Prices(call=6e5, byte=7e-4, product=2.6e-5, entry=0.05, pivot=1300.0)
# The solver's own algebra handles each parameter about so many times as often as a loss does a row.
PARAMETER_ENTRIES = 3
# A Gram matrix is symmetric, so this share of it is computed. Its copies cost as much as so many columns.
COMPUTED_SHARE, COPIED_COLUMNS = 0.6, 150


# A Gram matrix of all rows is made up to this many columns, if it costs no more than so many passes,
# or than about a second on a CPU.
MOST_COLUMNS, MOST_PASSES, MOST_COST = 4096, 1000, 1e9


def prices_for(device: torch.device) -> Prices:
    return CPU if device.type == "cpu" else ACCELERATOR


@dataclass(frozen=True)
class Costs:
    """Estimates what a pass, a Gram matrix and a factorisation cost on one problem.

    Attributes:
        rows: on all ranks.
        work: as in ``Design``, on all ranks.
        shape: of the table of parameters.
        dtype: of a pass's products.
        reads: how often a pass reads the data.
        calls: an iteration's, as a multiple of the usual.
        pair_work: as in ``Design``.
    """

    prices: Prices
    rows: float
    work: float
    shape: tuple[int, ...]
    dtype: torch.dtype
    reads: int = 2
    calls: float = 1.0
    pair_work: float = math.inf

    @property
    def of_pass(self) -> float:
        """The cost of one pass over the data, with the rest of its iteration."""
        prices, outputs = self.prices, math.prod(self.shape[:-1])
        each_byte = self.reads * prices.byte + 2 * outputs * prices.product
        entries = self.rows * outputs + PARAMETER_ENTRIES * math.prod(self.shape)
        return self.calls * prices.call + self.work * self.dtype.itemsize * each_byte + entries * prices.entry

    @property
    def can_afford_gram(self) -> bool:
        columns = self.shape[-1] - 1
        cost = self.of_gram(self.rows, columns, torch.float64) + self.of_factor(columns, torch.float64)
        return columns <= MOST_COLUMNS and cost <= max(MOST_PASSES * self.of_pass, MOST_COST)

    def of_gram(self, rows: float, size: int, dtype: torch.dtype) -> float:
        products = COMPUTED_SHARE * min(size * size, self.pair_work) + COPIED_COLUMNS * min(
            size, self.pair_work**0.5
        )
        return rows * products * dtype.itemsize * self.prices.product

    def of_factor(self, size: int, dtype: torch.dtype) -> float:
        """Cholesky's, with the copies made on the way."""
        prices = self.prices
        arithmetic = size * size * (size * dtype.itemsize * prices.product + prices.entry) / 3
        return prices.call + size * prices.pivot + arithmetic
