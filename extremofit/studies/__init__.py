"""Studies of many fits: groups, moving windows, cross-validation, Monte Carlo and permutation."""

from extremofit.studies.comparison import compare
from extremofit.studies.groups import GroupFits, fit_groups
from extremofit.studies.permutation import PermutationTest, permutation_test
from extremofit.studies.simulation_study import MonteCarloResults, monte_carlo
from extremofit.studies.windows import fit_windows
