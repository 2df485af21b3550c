"""Every Python example in the README and the manual runs, and its assertions hold.

`make docs` checks the links.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    script = tmp_path / "example.py"
    script.write_text("\n".join(examples(page)))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    command = [sys.executable, str(script)]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "AccuracyWarning" not in run.stderr
    # A page's "text" blocks marked as output show what its code prints.
    for shown in re.findall(r"^```text output\n(.*?)^```", page.read_text(), re.S | re.M):
        assert shown in run.stdout
