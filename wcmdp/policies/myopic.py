"""The baseline that ignores the future."""

from wcmdp.common import Floats
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of
from wcmdp.policies.lp_update import LPUpdate


class Myopic(LPUpdate):
    """Plan for the largest reward in this step alone, and round that plan."""

    def __init__(self, model: WeaklyCoupledMDP) -> None:
        super().__init__(model, horizon=1, terminal="zero")

    def _worth(self, period: int) -> Floats:
        return arrays_of(self.model).rewards
