"""The rounds of the search, from coarse to fine."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from . import constants


class Phase(Enum):
    SURVEY = auto()  # Several styles, each with its own kernel.
    TURN = auto()  # The survey's last levels again, for a camera that rolled.
    REFINE = auto()  # The best of those kernels.
    POLISH = auto()  # The image is kept from round to round, with more detail.


class Round(NamedTuple):
    phase: Phase
    scale: float
    weight: float  # For data without noise.


def plan(
    picture_side: float, kernel_side: int, *, coarse: bool, polish: bool
) -> list[Round]:
    """Return the rounds; only those at full size unless ``coarse``."""
    first = max(
        constants.COARSEST_KERNEL / kernel_side, constants.COARSEST_SIDE / picture_side
    )
    rounds, scale, weight = [], 1.0, constants.FINEST_WEIGHT
    if coarse and first < 1:
        last = max(min(constants.SURVEY_ZOOM * first, constants.SURVEY_FINEST), first)
        for scale in _steps(first, last):
            weight = max(
                constants.COARSEST_WEIGHT * scale / first,
                constants.FINEST_WEIGHT * scale**2,
            )
            rounds += [Round(Phase.SURVEY, scale, weight)] * constants.SURVEY_ROUNDS
    scales = _steps(scale, 1.0)[1:] or [1.0]
    weights = np.geomspace(weight, constants.FINEST_WEIGHT, len(scales) + 1).tolist()
    for scale, weight in zip(scales, weights[1:], strict=True):
        rounds += [Round(Phase.REFINE, scale, weight)] * constants.REFINE_ROUNDS
    if not polish:
        return rounds + rounds[-1:] * constants.LAST_ROUNDS
    last_round = Round(Phase.POLISH, 1.0, constants.POLISH_WEIGHT)
    return rounds + [last_round] * constants.POLISH_ROUNDS


def turning_rounds(survey: list[Round]) -> list[Round]:
    """Return the rounds that look for a roll, given those of the survey."""
    levels = list(dict.fromkeys(survey))[-constants.TURN_LEVELS :]
    turns = [level._replace(phase=Phase.TURN) for level in levels]
    return [turn for turn in turns for _ in range(constants.TURN_ROUNDS)]


def stretched(rounds: list[Round], length: int) -> list[Round]:
    """Skip or repeat rounds evenly, to this length. The last one stays."""
    return [rounds[round(i)] for i in np.linspace(len(rounds) - 1, 0, length)[::-1]]


def _steps(first: float, last: float) -> list[float]:
    """Return scales from ``first`` to ``last``, about ``SCALE_STEP`` apart."""
    count = max(
        round(np.log(last / first) / np.log(constants.SCALE_STEP)), last > first
    )
    return np.geomspace(first, last, count + 1).tolist()
