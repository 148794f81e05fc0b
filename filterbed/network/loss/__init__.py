"""Loss models. `duplicate` and `corrupt` use them too, to choose the packets that they hit."""

from filterbed.network.loss.base import Loss, VaryingLoss
from filterbed.network.loss.bernoulli import Bernoulli
from filterbed.network.loss.expression import LossByExpression
from filterbed.network.loss.gilbert_elliott import GilbertElliott
from filterbed.network.loss.path_loss import PathLoss
from filterbed.network.loss.recorded import RecordedLoss

LOSSES: dict[str, type[Loss | VaryingLoss]] = {
    "bernoulli": Bernoulli,
    "gilbert_elliott": GilbertElliott,
    "trace": RecordedLoss,
    "expression": LossByExpression,
    "path_loss": PathLoss,
}
