"""Pictures. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from .views.pictures.charts import contingencies, flows
from .views.pictures.heat_map import lodf
from .views.pictures.network import network
from .views.pictures.voltages import voltages

__all__ = ["contingencies", "flows", "lodf", "network", "voltages"]
