import numpy as np

from filterbed.linalg import Array
from filterbed.network.bandwidth.base import Bandwidth, Transmitter
from filterbed.network.draws import Draws
from filterbed.network.trace import Trace

BYTES_IN_AN_OPPORTUNITY = 1500

_SAME_TIME = 1e-7  # steps


class RecordedBandwidth(Trace, Bandwidth):
    """A trace of mahimahi: each row is a time in ms at which 1,500 bytes can cross. Those that find none are wasted."""

    def transmitter(self, draws: Draws) -> Transmitter:
        times = self.values(draws)  # in steps; the last is also the length of a lap
        head_start = self.starts(draws) * times[-1]
        used = np.zeros(draws.trials, np.int64)  # of the bytes of all opportunities, laid end to end

        def transmit(begin: Array, size: int, admitted: Array) -> Array:
            lap, within = np.divmod(np.maximum(begin / draws.rounds + head_start - _SAME_TIME, 0), times[-1])
            first = lap.astype(np.int64) * len(times) + np.searchsorted(times, within)
            end = np.maximum(used, first * BYTES_IN_AN_OPPORTUNITY) + max(size, 1)
            used[admitted] = end[admitted]
            lap, last = np.divmod((end - 1) // BYTES_IN_AN_OPPORTUNITY, len(times))
            finish: Array = (lap * times[-1] + times[last] - head_start) * draws.rounds
            return finish

        return transmit

    def bytes_per_step(self, draws: Draws) -> float:
        times = self.values(draws)
        return float(BYTES_IN_AN_OPPORTUNITY * len(times) / times[-1])
