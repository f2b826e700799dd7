"""The empirical extremogram: thresholds, lags and counting."""

from extremofit.extremogram.counts import Counts, Sums, correct
from extremofit.extremogram.empirical import (
    Correction,
    Counter,
    EmpiricalExtremogram,
    extremogram_from_dict,
    lag_index,
    require_counter,
    stack,
)
from extremofit.extremogram.frequencies import Frequencies, smallest_observable_probability
from extremofit.extremogram.lag_choice import crossed_lags, directions
from extremofit.extremogram.measuring import (
    Levels,
    MarginKind,
    Normalize,
    SeasonLabels,
    Tail,
    common_lags,
    count_field,
    count_separate_blocks,
    count_with_further,
    cross_extremogram,
    empirical_extremogram,
    is_meridional,
    levels_of,
    require_plane,
    unbinned,
)
from extremofit.extremogram.notes import distinct_levels
from extremofit.extremogram.options import (
    CHOICE_COLUMNS,
    PROFILE_COLUMNS,
    LevelChoice,
    LevelTable,
    check_levels,
)
from extremofit.extremogram.patches import SharedThresholds, map_patches
from extremofit.extremogram.seasons import MOST_OF_WET, SiteSample, resolve_season
