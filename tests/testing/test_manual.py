import re
import subprocess
import sys
from pathlib import Path

import hsmsign.testing

PAGE = Path(__file__).resolve().parents[2] / "docs" / "sandbox.md"


def test_pytest_examples_pass_in_a_project_of_their_own(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)
    (tmp_path / "test_example.py").write_text(example)
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "temporary"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert f"{example.count('def test_')} passed" in done.stdout


def test_every_public_name_loads():
    loaded = [getattr(hsmsign.testing, name).__name__ for name in hsmsign.testing.__all__]
    assert loaded == hsmsign.testing.__all__
