"""Samplers of Gaussian and max-stable processes, and importance sampling of rare events."""

from extremofit.simulation.gaussian.filters import correlation_root
from extremofit.simulation.gaussian.intrinsic import NO_VARIOGRAM
from extremofit.simulation.gaussian.stationary import Correlation, CrossingSampler
from extremofit.simulation.importance import (
    ImportanceDesign,
    ImportanceSample,
    gaussian_importance_sample,
    max_linear_importance_sample,
)
from extremofit.simulation.max_stable.brown_resnick import EpisodeSampler, plan_brown_resnick
from extremofit.simulation.max_stable.extremal_t import ExtremalTSampler
from extremofit.simulation.sampler import (
    Advance,
    Sampler,
    SimulationSites,
    require_coordinates,
    require_room,
    round_velocity,
)
