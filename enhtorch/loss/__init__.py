"""The scores as training losses, and the terms that guard them."""

from enhtorch.loss.biqme import BIQMELoss

__all__ = ["BIQMELoss"]
