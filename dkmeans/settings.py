"""Every setting, declared once with its type, limit and help text.

A field's name is its config key and, with dashes, its flag. The estimator validates its arguments
through the same classes.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ByteSize, ConfigDict, Field, ValidationError, field_validator

from dkmeans.errors import InputError, suggestion

SEEDING_METHODS = ("k-means||", "k-means++", "farthest", "random", "random-partition")

Missing = Literal["skip", "error", "mean"]


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown and out-of-range values."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def checked(cls, values: dict[str, Any], names: dict[str, str] | None = None) -> Self:
        """Validate `values`. `names` maps a field to what the user called it, for the message."""
        try:
            return cls(**values)
        except ValidationError as error:
            problem = error.errors()[0]
        field = str(problem["loc"][0]) if problem["loc"] else ""
        name = (names or {}).get(field, field)
        if problem["type"] == "extra_forbidden":
            raise InputError(f"Unknown setting {name!r}.{suggestion(field, cls.model_fields)}")
        if problem["type"] == "missing":
            raise InputError(f"{name} is required.")
        need = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"{name} is {values.get(field)!r}, but {need}.")


class ReadSettings(Settings):
    """Which columns are read, and how a text file is spelled. None means "detect it"."""

    columns: tuple[str | int, ...] | None = Field(
        None,
        description="Columns to cluster: names, or 0-based positions and ranges such as 0-4. "
        "Default: every numeric column.",
    )
    exclude: tuple[str | int, ...] = Field((), description="Columns to leave out.")
    weight: str | int | None = Field(None, description="Column that holds each row's weight.")
    keep: tuple[str | int, ...] = Field(
        (), description="Columns to carry to the labels unchanged, or 'all'."
    )
    sep: str | None = Field(None, description="Field separator; also 'tab' and 'space'.")
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark.")
    encoding: str | None = Field(None, description="Text encoding, such as utf-8 or cp1252.")
    header: bool | None = Field(None, description="Whether the first row holds column names.")
    comment: str | None = Field(None, description="Lines that start with this are ignored.")
    skip_rows: int | None = Field(None, ge=0, description="Lines to pass over at the top.")
    na_values: tuple[str, ...] = Field((), description="More spellings of a missing value.")


class FitSettings(Settings):
    """What decides the result of a fit, apart from the rows."""

    k: int = Field(ge=1, description="Number of clusters.")
    missing: Missing = Field(
        "skip", description="Rows with a missing value: skip them, stop, or fill in the mean."
    )
    scale: Literal["none", "zscore", "minmax", "divide"] = Field(
        "none", description="Put the columns on a common scale first."
    )
    metric: str = Field(
        "euclidean", description="euclidean, cosine, manhattan, minkowski or module:function."
    )
    p: float = Field(2.0, ge=1, description="The power of the Minkowski distance.")
    column_weights: dict[str, Annotated[float, Field(ge=0)]] | None = Field(
        None, description="Multiply columns after scaling, as in a=2,b=0.5."
    )
    center: Literal["auto", "mean", "median", "medoid"] = Field(
        "auto", description="How a center is formed. auto follows the metric."
    )
    init: str = Field(
        "k-means||",
        description="k-means|| (or kmeans-parallel), k-means++, farthest, random, "
        "random-partition, or the path of a saved model or a table of centers.",
    )
    refine: bool | None = Field(
        None,
        description="Search for better centers on a summary first. "
        "Default: on, unless starting centers are given.",
    )
    oversampling_factor: float = Field(
        2.0, gt=0, le=100, description="Candidates per round of k-means||, as a multiple of k."
    )
    n_init: int = Field(1, ge=1, description="Number of tries; the lowest cost is kept.")
    patience: int | None = Field(None, ge=1, description="Stop after this many tries with no gain.")
    max_iter: int = Field(300, ge=1, description="Most iterations in one try.")
    tol: float = Field(1e-4, ge=0, description="Stop when progress is below this; 0 never does.")
    seed: int = Field(0, ge=0, lt=2**64, description="The same seed gives the same result.")
    sample: int | None = Field(
        None, ge=1, description="Fit on about this many rows, then label every row."
    )
    time_limit: float | None = Field(
        None, gt=0, description="Seconds after which the best model so far is returned."
    )

    @field_validator("init")
    @classmethod
    def _spell_out_the_shell_alias(cls, init: str) -> str:
        return "k-means||" if init == "kmeans-parallel" else init


class SegmentSettings(Settings):
    """What decides how an image is repainted."""

    k: int = Field(ge=1, le=2**16, description="Number of colors.")
    color_space: Literal["rgb", "lab"] = Field(
        "rgb", description="Where colors are compared; lab follows the eye more closely."
    )
    position_weight: float = Field(
        0.0,
        ge=0,
        le=1000,
        description="Above 0, nearby pixels tend to go together. At 1, crossing the image counts "
        "like one channel going from dark to full.",
    )
    seed: int = FitSettings.model_fields["seed"]  # type: ignore[assignment]


class DetailSettings(Settings):
    """How much the summary says about each cluster."""

    outliers: int = Field(5, ge=0, le=1000, description="Farthest rows to list for each cluster.")
    covariances: bool = Field(False, description="Add each cluster's covariance matrix.")
    show: Literal["cluster", "row"] | None = Field(
        None, description="List the first rows, grouped by cluster or in input order."
    )


class RunSettings(Settings):
    """Where the work is done. None of this changes the result."""

    workers: int | None = Field(
        None,
        ge=0,
        le=100_000,
        description="Worker processes to start; they share the cores. "
        "Default, and 0: threads in this process.",
    )
    scheduler: str | None = Field(
        None,
        min_length=1,
        description="Address or scheduler file of a running Dask cluster. "
        "Default: DASK_SCHEDULER_ADDRESS, if it is set.",
    )
    threads: int | None = Field(
        None, ge=1, le=4096, description="Threads in each local process. Default: one per core."
    )
    memory_limit: ByteSize | None = Field(
        None,
        gt=0,
        description="Memory for each process, such as 2GB. "
        "Default: what the machine, container or worker allows.",
    )
    scratch: str | None = Field(
        None, min_length=1, description="Folder for rows that do not fit in memory."
    )
    wait: float = Field(
        60.0, gt=0, le=1e6, description="Seconds to wait while a cluster has no worker."
    )


class OutputSettings(Settings):
    """What is written, and what happens to an earlier result."""

    output: str | None = Field(None, min_length=1, description="Folder or URL for the result.")
    labels: bool = Field(True, description="Write each row's cluster.")
    labels_format: Literal["parquet", "csv"] = Field("parquet", description="Format of the labels.")
    report: bool = Field(True, description="Write report.html.")
    overwrite: bool = Field(False, description="Replace an earlier result once this one is whole.")
    resume: bool = Field(
        False, description="Continue from a checkpoint, if any; do nothing if the job is finished."
    )
    checkpoint: str | None = Field(
        None, min_length=1, description="File or URL for checkpoints. Default: with the output."
    )
    checkpoint_every: float = Field(5.0, ge=0, description="Seconds between checkpoints.")


class DisplaySettings(Settings):
    """What the command line prints."""

    print_json: bool = Field(False, alias="json", description="Print the summary alone, as JSON.")
    quiet: bool = Field(False, description="Print no progress and no notices.")
    log_format: Literal["text", "json"] = Field(
        "text", description="json writes one event per line to stderr."
    )
