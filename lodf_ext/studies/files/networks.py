"""A network file, as a model."""

from ...adapters.loading import load_network
from ..model import Model, prepare


def read_network(source: str) -> Model:
    return prepare(load_network(source))
