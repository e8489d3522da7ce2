"""The chart that bench/run draws."""

from statistics import median
from xml.sax.saxutils import escape

from rig import Sample

WIDTH, LABELS, LONGEST_BAR, ROW = 760, 130, 540, 18
COLOURS = {"Drover": "#1f6feb", "Drover rebuild": "#79b8ff", "disk alone": "#2da44e"}


def as_svg(races: dict[str, dict[str, list[Sample]]]) -> str:
    """For each workload, a bar of each tool's median time, with a line from its fastest to its slowest run."""
    parts = ['<text x="8" y="18">Seconds for a copy, from a cold cache until durable. Shorter is faster.</text>']
    y = 28
    for workload, samples in races.items():
        y += ROW + 6
        parts.append(f'<text x="8" y="{y}" font-weight="bold">{escape(workload)}</text>')
        times = {tool: [sample.seconds for sample in taken] for tool, taken in samples.items()}
        scale = LONGEST_BAR / max(max(seconds) for seconds in times.values())
        for tool, seconds in sorted(times.items(), key=lambda each: median(each[1])):
            y += ROW
            least, most = LABELS + min(seconds) * scale, LABELS + max(seconds) * scale
            parts += (f'<text x="{LABELS - 8}" y="{y}" text-anchor="end">{escape(tool)}</text>',
                      f'<rect x="{LABELS}" y="{y - 11}" width="{median(seconds) * scale:.1f}" height="13" '
                      f'fill="{COLOURS.get(tool, "#afb8c1")}"/>',
                      f'<path d="M{least:.1f} {y - 4.5}H{most:.1f}" stroke="black"/>',
                      f'<text x="{most + 6:.1f}" y="{y}">{median(seconds):.2f}</text>')
    head = (f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 12}" font-family="sans-serif" '
            'font-size="12">')
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>", ""])
