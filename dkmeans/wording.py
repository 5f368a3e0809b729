"""The words and amounts that the terminal, the report and messages all use."""

STAGES = {
    "read": "Reading",
    "seed": "Seeding",
    "refine": "Refining",
    "iterate": "Iterating",
    "statistics": "Measuring",
    "write": "Writing",
}

STOP_REASONS = {
    "labels_unchanged": "no row changed its cluster",
    "centers_settled": "the centers stopped moving",
    "cost_settled": "the cost stopped falling",
    "cost_rose": "the cost began to rise, and the best state seen was kept",
    "max_iter": "the iteration limit was reached",
    "time_limit": "the time limit was reached",
}


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def byte_size(count: float) -> str:
    for unit, scale in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count:.0f} B"
