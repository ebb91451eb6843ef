"""A stratified sample of clusters, whose variances were recorded from R's survey package."""

import numpy as np
import pandas as pd


def survey_sample():
    """Eight strata of three to five clusters, with labels that start again in each stratum."""
    generator = np.random.RandomState(0)
    sizes = np.array([3, 4, 5, 3, 4, 5, 3, 4])
    stratum = np.repeat(np.arange(8), sizes)
    label = np.concatenate([np.arange(size) for size in sizes])
    cluster = np.repeat(np.arange(sizes.sum()), 12)
    x, z, error = generator.standard_normal((3, len(cluster)))
    y = 1 + x + generator.standard_normal(sizes.sum())[cluster] + error
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "weight": generator.uniform(200, 900, len(cluster)).round(),
            "stratum": stratum[cluster],
            "psu": label[cluster],
            "population": (sizes + 2 * np.arange(8))[stratum[cluster]],
            "inside": (label[cluster] > 0) & (stratum[cluster] < 7) & (z > -0.5),
        }
    )
