"""The families of processes that a variogram can drive."""

from extremofit.families.brown_resnick import pair, reverse_ranks
from extremofit.families.family import (
    Family,
    FamilyLike,
    built_in_behind,
    family_checks,
    family_from_dict,
    family_to_dict,
    rename_family,
    require_valid_family,
)
from extremofit.families.formula import FamilyReport
from extremofit.families.gaussian import gaussian_at
from extremofit.families.joint import MOST_POINTS, JointLaw, at_least, check_points
from extremofit.families.links import at_level_of, limit_of, tail_of
from extremofit.families.process import (
    BUILT_IN_FAMILIES,
    CANDIDATE_FAMILIES,
    DEFAULT_FAMILY,
    FADING_FAMILY,
    FLEXIBLE_FAMILY,
    Curves,
    Process,
)
