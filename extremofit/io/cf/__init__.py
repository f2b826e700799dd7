"""From a Dataset to one decoded DataArray, by the CF conventions."""

from extremofit.io.cf.decoding import RANGES, UNDETECTED, decode
from extremofit.io.cf.variables import DESCRIBING, choose_variable, from_netcdf4, lone_variable
