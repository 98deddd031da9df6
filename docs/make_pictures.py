"""Run the demos and the pages that draw something, and renew their pictures in docs/pictures.

python docs/make_pictures.py
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = ["tutorials/correct.md", "tutorials/scan.md", "how-to/transport.md"]
WIDTH = 1400

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "docs").symlink_to(DOCS)
    for page in PAGES:
        blocks = re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
        subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=folder, check=True)
    for demo in re.findall(r"^\[`(demo_\w+\.py)", (DOCS / "gallery.md").read_text(), re.MULTILINE):
        subprocess.run([sys.executable, DOCS.parent / "demos" / demo], cwd=folder, check=True)
    for path in [*Path(folder).glob("*.png"), *Path(folder).glob("out/*.png")]:
        picture = Image.open(path).convert("RGB")
        picture.thumbnail((WIDTH, WIDTH))
        picture.save(DOCS / "pictures" / path.name, optimize=True)
