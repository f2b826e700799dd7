"""The empirical extremogram: thresholds, lags and counting."""

from extremofit.extremogram.counter import (
    Counter,
    Frequencies,
    count_separate_blocks,
    require_counter,
    smallest_observable_probability,
)
from extremofit.extremogram.counting import Counts, Sums
from extremofit.extremogram.empirical import (
    Correction,
    EmpiricalExtremogram,
    correct,
    lag_index,
    stack,
)
from extremofit.extremogram.lag_choice import crossed_lags, directions
from extremofit.extremogram.measuring import (
    Levels,
    MarginKind,
    Normalize,
    SeasonLabels,
    Tail,
    common_lags,
    count_field,
    count_with_further,
    cross_extremogram,
    empirical_extremogram,
    is_meridional,
    levels_of,
    require_plane,
    unbinned,
)
from extremofit.extremogram.options import (
    CHOICE_COLUMNS,
    MOST_OF_WET,
    PROFILE_COLUMNS,
    LevelChoice,
    LevelTable,
    SiteSample,
    check_levels,
    resolve_season,
)
from extremofit.extremogram.patches import SharedThresholds, map_patches
from extremofit.extremogram.thresholds import distinct_levels
