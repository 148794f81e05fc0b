"""Loss models. `duplicate` and `corrupt` use them too, to choose the packets that they hit."""

from filterbed.network.loss.base import Loss
from filterbed.network.loss.bernoulli import Bernoulli
from filterbed.network.loss.gilbert_elliott import GilbertElliott
from filterbed.network.loss.recorded import RecordedLoss

LOSSES: dict[str, type[Loss]] = {"bernoulli": Bernoulli, "gilbert_elliott": GilbertElliott, "trace": RecordedLoss}
