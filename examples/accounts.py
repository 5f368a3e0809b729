"""Write the invented accounts that the manual's page on categories clusters: three kinds."""

import numpy as np
import pandas as pd

VALUES = {
    "plan": ["free", "team", "enterprise"],
    "channel": ["search", "referral", "sales"],
    "region": ["Americas", "Europe", "Asia"],
}
# Each kind's rows and mean seats, then the chances of each plan, channel and region.
KINDS = [
    (550, 2, [0.9, 0.1, 0], [0.8, 0.2, 0], [0.3, 0.3, 0.4]),
    (300, 12, [0.1, 0.85, 0.05], [0.2, 0.75, 0.05], [0.15, 0.75, 0.1]),
    (150, 90, [0, 0.1, 0.9], [0.05, 0.1, 0.85], [0.7, 0.2, 0.1]),
]

random = np.random.RandomState(0)  # Unlike NumPy's newer generators, it never changes.
table = pd.concat(
    pd.DataFrame(
        {
            name: random.choice(VALUES[name], rows, p=own)
            for name, own in zip(VALUES, chances, strict=True)
        }
    ).assign(seats=1 + random.poisson(seats - 1, rows))
    for rows, seats, *chances in KINDS
).sample(frac=1, random_state=random)
table.insert(0, "account", [f"account-{number}" for number in range(len(table))])
table.to_csv("accounts.csv", index=False)
