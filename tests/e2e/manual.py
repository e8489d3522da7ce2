"""The commands that the manual gives, for running them."""

import re
from pathlib import Path


def commands_in(page, containing=""):
    """The page's `sh` blocks, as one script."""
    blocks = re.findall(r"^```sh\n(.*?)^```$", Path(page).read_text(), re.MULTILINE | re.DOTALL)
    script = "".join(block for block in blocks if containing in block)
    assert script
    return script
