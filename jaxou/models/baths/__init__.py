"""Linear networks in contact with heat baths, and the heat that flows into each."""

from jaxou.models.baths import shortcuts as shortcuts  # registers its formula
from jaxou.models.baths.heat import Thermal
from jaxou.models.baths.model import BathSystem

__all__ = ["BathSystem", "Thermal"]
