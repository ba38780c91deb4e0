"""Every setting of the search for the kernel.

Weights and thetas suit data divided by their contrast. Sizes are in the pixels of the
level at hand. The settings were chosen on the data that the benchmark page names.
"""

from typing import NamedTuple

import numpy as np

# --- The levels ---

COARSEST_SIDE = 40  # A smaller picture has too few edges,
COARSEST_KERNEL = 5  # and a smaller kernel has no shape.
SURVEY_ZOOM = 5  # The survey magnifies that by this much,
SURVEY_FINEST = 0.5  # but not beyond this scale.
SCALE_STEP = 1.26  # From one level to the next.
SURVEY_ROUNDS, REFINE_ROUNDS = 8, 4
POLISH_ROUNDS = 6
LAST_ROUNDS = 2  # More at full size, in the place of those.
SURVEY_PIXELS, REFINE_PIXELS = 80_000, 400_000  # A level is cut down to about these.
KERNELS_PER_WINDOW = 4  # But a window is at least this many kernels wide.
ANTIALIAS = 0.5  # The Gaussian that precedes shrinking.

# --- The scene ---

MOST_LAMPS = 0.25  # A larger clipped share is paper or sky.
LAMP_SKIRT = 3  # Pixels. A lens spreads a lamp about this far beyond what is clipped.
GLARE = 1.5  # Lamps are hidden if they raise the contrast this many times,
DIMMEST = 5.0  # unless all else has less contrast than this many times its noise.
PAPER_BLUR = 1.5  # Pixels. It takes the noise out of the background's level.
PAPER_TOLERANCE = 0.03  # Of the range. Values this near that level are background,
LEAST_PAPER = 0.04  # and this share of them makes it sure. Dense print leaves no more.

# --- The image ---

# A low weight leaves only the broadest edges. It keeps a long blur from being taken
# for a part of the scene, which would end on a dot.
COARSEST_WEIGHT = 100.0  # In the survey it grows with the scale.
FINEST_WEIGHT = 10_000.0
POLISH_WEIGHT = 200_000.0
POLISH_NOISE = 0.016  # Noise of this size halves that weight.
SURVEY_THETAS = tuple(np.geomspace(8, 4_000, 14).tolist())  # One step at each.
REFINE_THETAS = tuple(np.geomspace(35, 44_000, 14).tolist())
POLISH_THETAS = tuple(np.geomspace(2_000, 20_000, 10).tolist())
POLISH_STEPS = 6  # At the last of those, in each later round.
CARTOON_CURVATURE = 1.4  # Steps longer than the safe 2 gives leave cleaner edges.
REFRESH = 3  # Borders and gaps are guessed anew in every third step.

# --- The kernel ---

KERNEL_STEPS = 20
MARGIN = 3  # The box leaves the kernel this much room to grow,
SURVEY_GROWTH, REFINE_GROWTH = 0.15, 0.05  # and this share of its length.
BOXED = 0.02  # Of the peak. Fainter entries do not hold the box open.
SMOOTH_NOISE, MOST_NOISE = 0.01, 0.05  # See KernelPrior.smoothness.
STRENGTH_BLUR = 0.7  # Pixels; see KernelPrior.relief.
WHITENING_BLUR = 1.5  # Frequency bins, over which the data's power is averaged.
AXIS_FLOOR = 0.02  # What upright and level frequencies keep, before Style.axes.


class KernelPrior(NamedTuple):
    """What is asked of a kernel, beside fitting the data."""

    ridge: float  # Over the diagonal of the Hessian.
    smoothness: float  # The same for its differences; it grows as the noise squared.
    cut: float  # Entries pay an L1 weight of this many standard errors,
    relief: float  # divided by up to 1 + relief where the kernel is already strong.
    faintest: float  # Entries below this share of the peak are dropped,
    speck: float  # and so are islands below this share of the sum.


SURVEY = KernelPrior(0.2, 0.035, cut=1.6, relief=3, faintest=0.015, speck=0.045)
REFINE = KernelPrior(0.04, 0.035, cut=1.6, relief=3, faintest=0.015, speck=0.045)
POLISH = KernelPrior(0.012, 0.022, cut=1.5, relief=34, faintest=0.008, speck=0.02)


class Style(NamedTuple):
    """One way to search. Different ways fail on different pictures."""

    thetas: tuple[float, ...] = SURVEY_THETAS
    prior: KernelPrior = SURVEY
    weight: float = 1.0  # Multiplies the plan's weight.
    # Lines of print, bricks and railings put their power in a few frequencies, where
    # a cartoon errs most. These two exponents make such frequencies count less:
    whitening: float = 0.5  # on the data's own power,
    axes: float = 0.4  # and on the distance from the axes.
    evenness: float = 0.0  # How far busy regions, such as lamps, count less.
    background: float = 0.0  # The stiffness of a bound at the paper, or at the night.
    camera: bool = False  # Whether to assume a camera's gamma, while that is open.
    flatten: float = 0.6  # A survey's kernel goes on as this power, against lumps.


FIRST_SURVEY = (
    Style(weight=4.0, evenness=4.0, background=0.2),
    Style(weight=1.0, whitening=0.3, camera=True),
)
SECOND_SURVEY = (
    Style(weight=2.0, evenness=1.0),
    Style(weight=2.0, evenness=1.0, background=0.5, camera=True, flatten=0.8),
    Style(weight=0.8, whitening=0.8, axes=0.2, background=0.5, flatten=0.8),
    Style(weight=1.5, whitening=0.6, flatten=1.0),
)
AGREEMENT = 0.93  # The cosine above which two kernels are the same finding.
REFINE_STYLE = Style(REFINE_THETAS, REFINE, whitening=0.25, axes=0.2, flatten=1.0)
# The survey leaves faint parts too faint. They get room where little noise can pass for
# them, and polishing follows to clear what does.
CLEAN_STYLE = REFINE_STYLE._replace(
    prior=REFINE._replace(cut=0.8, speck=0.02), flatten=0.7
)
# Thin strokes have far more contrast than they show when blurred, so the thetas are
# lower. Letters recur, which a kernel would draw as a haze unless its entries pay more.
PRINT_STYLE = REFINE_STYLE._replace(
    thetas=tuple(np.geomspace(12, 10_000, 14).tolist()),
    prior=REFINE._replace(cut=3.0, faintest=0.04),
)
# Where edges cannot tell a kernel from its mirror image, both run for so many levels.
# Such a kernel has often lost part of its trail, so the mirror is flattened on each.
MIRROR_LEVELS, MIRROR_FLATTEN = 3, 0.7
POLISH_STYLE = Style(POLISH_THETAS, POLISH, whitening=0.25, axes=0.2)

# Noise thins a trail, above all in polishing, and the result then keeps some blur.
GRAIN = 0.7  # The noise times the root of the pixels, above which nothing is polished.
WIDENING = 0.5  # The Gaussian that then makes up for that.

# --- Rotation ---

LEAST_TURNING_SIDE = 300  # The longer side from which "auto" looks for rotation.
TURN_LEVELS, TURN_ROUNDS = 3, 5
TURN_STYLE = Style(prior=SURVEY._replace(faintest=0.06), weight=0.7, flatten=0.65)
DOT_WEIGHT, TRAIL_WEIGHT = 250.0, 15.0  # The most is the first + the second * length^2.
FAINTEST_PATCH = 0.35  # Of the typical contrast. A fainter patch is raised no further.
PERSPECTIVES = 0.0, 0.5, 1.0  # From a long lens to one as long as the picture is wide.
CLEAR_GAIN = 0.015  # In sharpness: a gain or a lead that decides on any level.
LEAST_LEAD = 0.003  # At full size, this one decides for rotation.
PATCHES = 10  # Along the longer side,
KERNELS_PER_PATCH = 3  # unless a patch would be narrower than this many kernels.
PATCH_SIDE = 160  # Of a larger patch, only the middle is used.
N_PATCHES = 8, 32  # The least and the most that are used.

# --- The weights for restoring ---

HIDDEN_NOISE = 0.5  # The share that counts of the variance which JPEG has hidden.
# A blur varies if the gaps in the spectrum hold this many times the noise. One kernel
# for a whole tile or picture then errs by this share of the contrast.
VARYING_NOISE, VARYING_ERROR = 2.0, 0.006

# --- Gamma ---

CAMERA_GAMMA = 2.2
GAMMA_LEAD = 0.1  # The share by which it must gain more than a gamma of 1.

# --- The likelihood ---

WINDOW = 192  # The least side of a periodogram.
BAND = 0.03, 0.7  # Of the Nyquist frequency. JPEG empties what lies above.
FIT_STEPS, QUICK_FIT_STEPS = 20, 2

# --- The verdict ---

BLOCK = 32  # The side of the squares in which sparsity is measured,
EDGE_BLUR = 0.8  # after a Gaussian of this width.
WIENER, WIENER_ERROR = 3000.0, 0.003  # N / S is the first times (noise f)^2, or more.
SPECTRUM_SHARE = 0.25  # The weight of the log-likelihood, beside sharpness.
LEAST_EVIDENCE = 0.013  # Few sharp pictures reach it, and few wrong kernels.
LEAST_REFINEMENT = 0.015  # What must be gained, per frequency, to leave a given kernel.
SIMPLE_SIDE = 31  # Discs and lines are sought up to this size, or the kernel's,
CLEAR_SHARE = 0.85  # and win with this share of the free kernel's log-likelihood,
SIMPLE_SHARE = 0.6  # and this share of its evidence.
