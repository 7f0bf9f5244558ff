"""Keeping T near its budget between exact updates.

An exact T takes three passes over the weights, and counting what a step has kept takes next to
none. So log T moves by a gain times the error in the log of that count, plus a learnt drift.

The count then strays by about 1%. It strays by 2% without the learnt gain or the drift, and by 5%
with a T taken from a sample of 16,384 scores.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: How far T must move to mend a count depends on how densely scores lie around it, so the gain is
#: learnt. It starts low, rises slowly while the error keeps its sign, and falls fast on overshoot.
_FIRST_GAIN, _GAIN_RISE, _GAIN_FALL = 0.05, 0.1, 0.3
_GAINS = 1e-4, 4.0
#: The memory lifts all scores steadily. This share of each correction is kept as that drift.
_DRIFT_RATE = 0.2
#: The most that log T moves in a step, and the most of that by drift. One odd batch can then not
#: empty the model.
_LARGEST_MOVE, _LARGEST_DRIFT = 0.2, 0.05


class Steering:
    def __init__(self, steered: Tensor, like: Tensor) -> None:
        """`steered` is 1 for each budget whose count is steered, and 0 for N:M."""
        self._steered = steered
        #: By budget: the gain, the last error, and the drift.
        self.state = like.new_zeros(3, len(steered))
        self.state[0] = _FIRST_GAIN

    def factors_(self, counts: Tensor, wanted: Tensor, *, learn: bool) -> Tensor:
        """What to multiply each T by. `wanted` holds the counts for this step and for the next.

        After an exact T there is no error to `learn` from.
        """
        gain, last_error, drift = self.state
        ratios = counts.clamp(min=1).to(gain) / wanted.clamp(min=1)
        error, next_error = ratios.log_().mul_(self._steered)
        if learn:
            agreement = (error * last_error).sign_()
            gain.mul_(1 + _GAIN_RISE * agreement.relu() - _GAIN_FALL * (-agreement).relu())
            gain.clamp_(*_GAINS)
            drift.addcmul_(gain, error, value=_DRIFT_RATE).clamp_(-_LARGEST_DRIFT, _LARGEST_DRIFT)
            last_error.copy_(error)
        return torch.addcmul(drift, gain, next_error).clamp_(-_LARGEST_MOVE, _LARGEST_MOVE).exp_()
