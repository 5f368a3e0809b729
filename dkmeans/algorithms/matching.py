"""Which new center continues which old one, so that clusters keep their ids."""

import numpy as np

from dkmeans.algorithms.assign.probed import among_centers
from dkmeans.algorithms.metrics import Euclidean


def matching(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Pair the mutually nearest centers, then the mutually nearest of the rest, and so on."""
    partners, stuck = np.empty(len(old), np.int64), False
    free_old, free_new = np.arange(len(old)), np.arange(len(new))
    while len(free_old):
        forward, _ = among_centers(Euclidean(), new[free_new], stuck).label(old[free_old])
        backward, _ = among_centers(Euclidean(), old[free_old], stuck).label(new[free_new])
        mutual = backward[forward] == np.arange(len(free_old))
        stuck = not mutual.any()  # A search of only nearby centers may miss even the closest pair.
        partners[free_old[mutual]] = free_new[forward[mutual]]
        free_old, free_new = free_old[~mutual], np.delete(free_new, forward[mutual])
    return partners
