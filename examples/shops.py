"""Write shops.csv: 600 invented shops in a city and two towns, with their hours of work a week."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
towns = np.repeat([[0, 0, 4], [30, 5, 3], [10, 35, 2]], [380, 140, 80], axis=0)
east, north = (towns[:, :2] + towns[:, 2:] * rng.normal(size=(600, 2))).round(2).T
names = [f"shop {number}" for number in range(600)]
shops = {"shop": names, "east_km": east, "north_km": north, "hours": rng.integers(1, 6, 600)}
pd.DataFrame(shops).to_csv("shops.csv", index=False)
