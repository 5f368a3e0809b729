"""Times `dkmeans segment` beside scikit-learn on a 12-megapixel photograph.

Each time is a whole process: imports, decoding, the fit, and writing a palette PNG at the same
compression level. The error is recomputed from the files that were written.

    python benchmarks/segment.py [--image PHOTO] [-k 5] [--pairs 3]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

SCIKIT_LEARN = """
import sys
import numpy as np
from PIL import Image, ImageOps
from sklearn.cluster import KMeans

photo = ImageOps.exif_transpose(Image.open(sys.argv[1])).convert("RGB")
pixels = np.asarray(photo).reshape(-1, 3).astype(np.float32)
model = KMeans(int(sys.argv[2]), random_state=0, copy_x=False).fit(pixels)
result = Image.fromarray(model.labels_.astype(np.uint8).reshape(photo.height, photo.width))
result.putpalette(model.cluster_centers_.round().clip(0, 255).astype(np.uint8).tobytes())
result.save(sys.argv[3], compress_level=2)
"""


def write_photograph(path: Path) -> None:
    """Enlarge scikit-learn's sample photograph, with noise for a camera's variety of colors."""
    from sklearn.datasets import load_sample_image

    large = Image.fromarray(load_sample_image("china.jpg")).resize((4000, 3000))
    noise = 5 * np.random.default_rng(0).standard_normal((3000, 4000, 3), np.float32)
    Image.fromarray((np.asarray(large) + noise).clip(0, 255).astype(np.uint8)).save(
        path, quality=95
    )


def read_pixels(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("RGB"), np.int32).reshape(-1, 3)


def timed(command: list[object]) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, command)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def compare(photo: Path, k: int, pairs: int, folder: Path) -> None:
    outputs = {"dkmeans": folder / "ours.png", "scikit-learn": folder / "theirs.png"}
    ours = ["-m", "dkmeans", "segment", photo, "-k", k, "-o", outputs["dkmeans"]]
    ours += ["--overwrite", "--quiet"]
    theirs = ["-c", SCIKIT_LEARN, photo, k, outputs["scikit-learn"]]
    timed(ours)  # Fills the kernel cache.
    runs = [(timed(ours), timed(theirs)) for _ in range(pairs)]

    pixels = read_pixels(photo)
    colors = len(np.unique(pixels @ [1, 2**8, 2**16]))
    print(f"{len(pixels):,} pixels, {colors:,} distinct colors, k = {k}, {pairs} pairs of runs")
    for (tool, output), seconds in zip(outputs.items(), zip(*runs, strict=True), strict=True):
        error = np.square(read_pixels(output) - pixels).sum(dtype=np.int64) / len(pixels)
        print(
            f"{tool:<13}{statistics.median(seconds):6.2f} s   squared error per pixel {error:.1f}"
        )
    print(f"speed ratio  {statistics.median(slow / fast for fast, slow in runs):6.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--image", type=Path, help="a photograph of your own")
    parser.add_argument("-k", type=int, default=5, choices=range(1, 257), metavar="K")
    parser.add_argument("--pairs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        photo = options.image or Path(name) / "photo.jpg"
        if not options.image:
            write_photograph(photo)
        compare(photo, options.k, options.pairs, Path(name))


if __name__ == "__main__":
    main()
