"""Write the input of the demo: the 273,280 pixels of scikit-learn's sample photograph.

`dkmeans fit --config configs/demo.toml` then finds the photograph's eight main colors.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.datasets import load_sample_image

TARGET = Path("out/pixels.parquet")


def main() -> None:
    photograph = load_sample_image("china.jpg")
    y, x = np.indices(photograph.shape[:2], dtype=np.int16).reshape(2, -1)
    red, green, blue = photograph.reshape(-1, 3).T
    TARGET.parent.mkdir(exist_ok=True)
    pq.write_table(pa.table({"x": x, "y": y, "red": red, "green": green, "blue": blue}), TARGET)
    print(f"Wrote {len(x):,} pixels to {TARGET}")


if __name__ == "__main__":
    main()
