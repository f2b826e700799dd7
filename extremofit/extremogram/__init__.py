"""The empirical extremogram: thresholds, lags and counting, with the counts as a plain value."""

from extremofit.extremogram._corrections import correct
from extremofit.extremogram._counts import Counts, Sums
from extremofit.extremogram._frequencies import Frequencies, rarest_shown
from extremofit.extremogram._grid_lags import crossed_lags, directions
from extremofit.extremogram._levels import (
    CHOICE_COLUMNS,
    PROFILE_COLUMNS,
    LevelChoice,
    LevelTable,
    check_levels,
)
from extremofit.extremogram._patches import SharedThresholds, map_patches
from extremofit.extremogram._stretches import count_stretches
from extremofit.extremogram.empirical import (
    Correction,
    Counter,
    EmpiricalExtremogram,
    extremogram_from_dict,
    lag_index,
    require_counter,
    stack,
)
from extremofit.extremogram.measuring import (
    Levels,
    MarginKind,
    Normalize,
    SeasonLabels,
    Tail,
    common_lags,
    count_field,
    cross_extremogram,
    empirical_extremogram,
    levels_of,
)

__all__ = [
    "CHOICE_COLUMNS",
    "PROFILE_COLUMNS",
    "Correction",
    "Counter",
    "Counts",
    "EmpiricalExtremogram",
    "Frequencies",
    "LevelChoice",
    "LevelTable",
    "Levels",
    "MarginKind",
    "Normalize",
    "SeasonLabels",
    "SharedThresholds",
    "Sums",
    "Tail",
    "check_levels",
    "common_lags",
    "correct",
    "count_field",
    "count_stretches",
    "cross_extremogram",
    "crossed_lags",
    "directions",
    "empirical_extremogram",
    "extremogram_from_dict",
    "lag_index",
    "levels_of",
    "map_patches",
    "rarest_shown",
    "require_counter",
    "stack",
]
__all__ += ["Extremogram", "extremogram_to_dict", "measure"]  # TEMPORARY
Extremogram = EmpiricalExtremogram  # TEMPORARY
extremogram_to_dict = EmpiricalExtremogram._saved_form  # TEMPORARY
measure = lambda *a, **k: (count_field(*a, **k),)  # noqa: E731  # TEMPORARY
