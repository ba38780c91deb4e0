"""Proximal maps, each with its value and whether it is convex."""

from .. import _public
from ._ball import UnitBall
from ._base import Prox
from ._box import Box, NonNegative
from ._elastic_net import L1, ElasticNet
from ._simplex import Simplex
from ._top import NonNegativeTopS

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "NonNegative",
    "NonNegativeTopS",
    "Prox",
    "Simplex",
    "UnitBall",
]

_public.publish(globals())
