"""Pictures. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from .views.pictures import contingencies, flows, lodf, network

__all__ = ["contingencies", "flows", "lodf", "network"]
