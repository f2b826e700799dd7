"""Samplers of Gaussian and max-stable processes, and importance sampling of rare events."""

from extremofit.simulation.gaussian.crossings import plan_crossings
from extremofit.simulation.gaussian.filters import correlation_root
from extremofit.simulation.gaussian.stationary import (
    Correlation,
    plan_gaussian_fields,
)
from extremofit.simulation.importance import (
    ImportanceDesign,
    ImportanceSample,
    gaussian_importance_sample,
    max_linear_importance_sample,
)
from extremofit.simulation.max_stable.brown_resnick import EpisodeSampler, plan_brown_resnick
from extremofit.simulation.max_stable.transformed_gaussian import plan_transformed_gaussian
from extremofit.simulation.sampler import Sampler
from extremofit.simulation.sites import (
    SimulationSites,
    require_coordinates,
    require_room,
    round_velocity,
)
