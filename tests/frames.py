"""Random tables for the commands."""

import numpy as np
import pandas as pd


def save(frame, name="data.csv", index=False):
    frame.to_csv(name, index=index)
    return name


def noise(random, rows, names="abc"):
    return pd.DataFrame(random.normal(size=(rows, len(names))).round(3), columns=list(names))


def events(seed, rows, intercept, slope):
    """Three features, and a label whose log-odds are intercept + slope × a."""
    random = np.random.default_rng(seed)
    frame = noise(random, rows)
    return frame.assign(label=(intercept + slope * frame.a > random.logistic(size=rows)) * 1)
