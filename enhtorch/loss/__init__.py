"""The scores as training losses, and the terms that guard them."""

from enhtorch.loss.biqme import BIQMELoss
from enhtorch.loss.deep import BIQMEDeepLoss
from enhtorch.loss.guarded import GuardedLoss
from enhtorch.loss.plus import BIQMEPlusLoss

__all__ = ["BIQMEDeepLoss", "BIQMELoss", "BIQMEPlusLoss", "GuardedLoss"]
