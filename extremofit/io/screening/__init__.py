"""Screening: the one step between reading and every analysis that finds a record's faults.

`survey` passes over the values, `rules` finds faults in its result, and `treatment` leaves out
what is certainly no measurement and refuses what could be read in two ways.
"""

from extremofit.io.screening.treatment import screen, screened, without_codes
