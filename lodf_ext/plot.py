"""Pictures of outages and of results, drawn with matplotlib (the extra `plot`).

Each function draws on `ax`, or on a new figure, and returns the Axes. They are written in `views/pictures/`.
"""

from .views.pictures.contingency_chart import contingencies
from .views.pictures.flow_chart import flows
from .views.pictures.heat_map import lodf
from .views.pictures.network import network
from .views.pictures.voltages import voltages

__all__ = ["contingencies", "flows", "lodf", "network", "voltages"]
