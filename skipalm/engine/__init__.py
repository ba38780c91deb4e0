"""The iPALM iteration of Pock and Sabach, for a model of your own."""

from .. import _public
from ._functional import Block, minimize

__all__ = ["Block", "minimize"]

_public.publish(globals())
