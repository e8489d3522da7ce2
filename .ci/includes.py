"""Checks that each target includes only headers of its own, of what it links, and of what those link in public.

Every target has the repository's root on its include path, so the compiler cannot tell.
"""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A top-level folder may use only those before it.
LAYERS = ["sparse", "proto", "engine", "manager", "csi", "bench", "tests"]


@dataclass
class Target:
    name: str
    sources: list[Path]
    links: list[str]
    public_links: list[str]


def read_targets(listing: Path) -> dict[str, Target]:
    targets = {}
    for row in listing.read_text().splitlines():
        name, folder, sources, links, public_links = row.split("\t")
        targets[name] = Target(name, [Path(folder, source) for source in sources.split(";") if source],
                               links.split(";"), public_links.split(";"))
    return targets


def usable_by(target: Target, targets: dict[str, Target]) -> list[Target]:
    """A private link is listed in public as $<LINK_ONLY:name>, which is the name of no target."""
    usable = [target]
    waiting = list(target.links)
    while waiting:
        linked = targets.get(waiting.pop())
        if linked and linked not in usable:
            usable.append(linked)
            waiting += linked.public_links
    return usable


def owns(target: Target, header: str) -> bool:
    if header.startswith("proto/"):
        return any(source.match(header) for source in target.sources)
    return any(source.parent == (ROOT / header).parent for source in target.sources)


def findings_of(target: Target, targets: dict[str, Target]) -> set[str]:
    usable = usable_by(target, targets)
    findings = set()
    waiting = [source for source in target.sources if source.suffix == ".cpp"]
    seen = set(waiting)
    while waiting:
        file = waiting.pop()
        name = file.relative_to(ROOT)
        for header, layer in re.findall(r'^#include "((\w+)/.+\.h)"', file.read_text(), re.MULTILINE):
            if LAYERS.index(layer) > LAYERS.index(name.parts[0]):
                findings.add(f"{name} includes {header}, but {name.parts[0]}/ may not use {layer}/")
            elif not any(owns(each, header) for each in usable):
                findings.add(f"{name} includes {header}, but {target.name} does not link the target that has it")
            elif layer != "proto" and ROOT / header not in seen:
                seen.add(ROOT / header)
                waiting.append(ROOT / header)
    return findings


def main() -> None:
    targets = read_targets(Path(sys.argv[1], "targets.tsv"))
    findings = sorted({finding for target in targets.values() for finding in findings_of(target, targets)})
    for finding in findings:
        print(finding)
    print(f"includes: {len(findings)} findings in {len(targets)} targets")
    sys.exit(1 if findings else 0)


if __name__ == "__main__":
    main()
