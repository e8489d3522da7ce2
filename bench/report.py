"""The table that bench/run prints."""

from statistics import median

from rig import Sample
from workloads import MIB

Table = list[tuple[str, ...]]

HEADINGS = ("workload", "tool", "runs", "median s", "min-max s", "Drover is", "wire MiB", "peak MiB")


def with_range(seconds: list[float]) -> str:
    return f"{median(seconds):.2f} ({min(seconds):.2f}-{max(seconds):.2f})"


def in_mib(values: list[int | None], largest: bool) -> str:
    known = [value for value in values if value is not None]
    return f"{(max(known) if largest else median(known)) / MIB:.0f}" if known else "-"


def rows_for(workload: str, samples: dict[str, list[Sample]]) -> list[tuple[str, ...]]:
    ours = median(sample.seconds for sample in samples["Drover"])
    rows: list[tuple[str, ...]] = []
    for tool, taken in samples.items():
        seconds = [sample.seconds for sample in taken]
        rows.append((
            workload, tool, str(len(taken)), f"{median(seconds):.2f}", f"{min(seconds):.2f}-{max(seconds):.2f}",
            "" if tool == "Drover" else f"{median(seconds) / ours:.2f}x",
            in_mib([sample.wire_bytes for sample in taken], largest=False),
            in_mib([sample.peak_resident_bytes for sample in taken], largest=True),
        ))
    return rows


def as_table(headings: tuple[str, ...], *rows: tuple[str, ...]) -> str:
    widths = [max(len(row[column]) for row in [headings, *rows]) for column in range(len(headings))]
    rule = tuple("-" * width for width in widths)
    lines = (" | ".join(cell.ljust(width) for cell, width in zip(row, widths)) for row in [headings, rule, *rows])
    return "\n".join(f"| {line} |" for line in lines)
