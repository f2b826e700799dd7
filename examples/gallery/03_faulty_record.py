"""
A faulty record
===============

Every record is screened before it is analysed. Here three faults are planted in simulated rain.
"""

import extremofit as xf

clean = xf.example_rain("gauges").astype(float)  # simulated: 40 years at 16 gauges
rain = clean.copy()
rain[4, 1000] = 25400  # a typing error
rain[9, 5000:5400] = -9  # a code that nothing declares
rain[12, 10000:] *= 10  # a change to tenths of a millimetre

found = xf.inspect(rain)
found.plot()
print(found.findings)

# %%
# The first two are certainly no measurements, and are left out. The third is refused until you
# convert those values or say what to do with them. The 100-year return levels of the three gauges
# are then close to those of the clean record.
records = {"clean": xf.as_field(clean), "screened": xf.as_field(rain, suspect="drop")}
for name, record in records.items():
    print(
        name, xf.fit_margins(record).return_level(100).estimate.values.ravel()[[4, 9, 12]].round()
    )
