"""Means over replications, with Student's t intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from wcmdp.common import Floats


@dataclass(frozen=True)
class Estimate:
    """A mean over independent replications, with its 95% interval.

    Attributes
    ----------
    mean, half_width
        The interval is `mean ± half_width`. With one replication, `half_width` is infinite.
    samples
        The value of each replication.
    """

    mean: float
    half_width: float
    samples: tuple[float, ...] = field(repr=False)

    @classmethod
    def of(cls, samples: Sequence[float] | Floats) -> "Estimate":
        """The estimate from independent `samples`."""
        values = np.asarray(samples, dtype=np.float64)
        return cls(float(values.mean()), half_width(values), tuple(values.tolist()))

    @property
    def low(self) -> float:
        return self.mean - self.half_width

    @property
    def high(self) -> float:
        return self.mean + self.half_width

    def __str__(self) -> str:
        return f"{self.mean:.6g} ± {self.half_width:.2g}"


def half_width(samples: Floats, level: float = 0.95) -> float:
    n = len(samples)
    if n < 2:
        return math.inf
    return float(stdtrit(n - 1, (1 + level) / 2) * np.std(samples, ddof=1) / math.sqrt(n))
