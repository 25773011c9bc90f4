"""An example of an own solver: projected gradient ascent, whose step adapts."""

import numpy as np

import raybeam


def gradient_ascent(problem, start, step=0.1):
    """`start` and each thing yielded are lists with one Ni×K matrix per sensor."""
    F, bits = start, raybeam.mutual_information(problem, start)
    while True:
        slopes = raybeam.gradient(problem, F)
        trial = [Fi + step * slope for Fi, slope in zip(F, slopes, strict=True)]
        excess = np.maximum(raybeam.transmit_power(problem, trial) / problem.powers, 1)
        trial = [Fi / np.sqrt(ratio) for Fi, ratio in zip(trial, excess, strict=True)]
        if (found := raybeam.mutual_information(problem, trial)) > bits:
            F, bits, step = trial, found, step * 1.5
        else:
            step /= 2
        yield F
