import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and limits on memory")
def test_a_damaged_file_ends_in_a_result_or_a_refusal_of_one_line():
    command = [sys.executable, "-m", "tests.fuzz", "8"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
