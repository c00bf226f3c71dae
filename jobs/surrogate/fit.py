"""Run the full model, and fit the surrogate to its output by least squares."""

import numpy as np
from surrogate import FITTED, POINTS, STEP, neighbours

import hpc_enkbf as enkbf

model = enkbf.lorenz2005(960)
x = model.m0[:, None] + model.P0_sqrt @ np.random.default_rng(0).normal(size=(24, 4))
output = []
for _ in range(300):  # by the classical Runge-Kutta method
    slopes = [model.tendency(x)]
    for ahead in 0.5, 0.5, 1.0:
        slopes.append(model.tendency(x + ahead * STEP * slopes[-1]))
    x = x + STEP * np.average(slopes, axis=0, weights=[1, 2, 2, 1])
    output.append(x[:: model.dim // POINTS])

before, after = np.hstack(output[:-1:2]), np.hstack(output[1::2])
z, change = neighbours(before), (after - before).ravel()
i, j = np.triu_indices(len(z))
coefficients, products = np.zeros((len(z), len(z))), (z[i] * z[j]).T
coefficients[i, j] = np.linalg.lstsq(products, change, rcond=1e-4)[0]
np.save(FITTED, coefficients)
np.save(FITTED.with_name("places.npy"), np.arange(POINTS) / POINTS)
missed = np.std(products @ coefficients[i, j] - change) / np.std(change)
print(f"On the output that it was fitted to, the surrogate misses {missed:.0%} of a step's change.")
