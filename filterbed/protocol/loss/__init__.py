"""Loss models. `duplicate` and `corrupt` use them too, to choose the packets that they hit."""

from filterbed.protocol.loss.base import Loss
from filterbed.protocol.loss.bernoulli import Bernoulli
from filterbed.protocol.loss.gilbert_elliott import GilbertElliott
from filterbed.protocol.loss.recorded import RecordedLoss

LOSSES: dict[str, type[Loss]] = {"bernoulli": Bernoulli, "gilbert_elliott": GilbertElliott, "trace": RecordedLoss}
