"""Start the cmdstanpy worker, follow its output, and stop it with all its children."""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bayesdeg.engine.progress import Progress
from bayesdeg.errors import EngineError


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder, if possible one whose path make can handle."""
    usual = tempfile.gettempdir()
    awkward = re.search(r"[^\w./\\:-]", usual, re.ASCII) and os.access("/tmp", os.W_OK)
    with tempfile.TemporaryDirectory(prefix="bayesdeg-", dir="/tmp" if awkward else usual) as name:
        yield Path(name)


def run_worker(
    task: dict[str, Any], folder: Path, cmdstan: Path, progress: Progress, purpose: str
) -> None:
    """Carry out a task in ``folder``, which also takes all of its temporary files."""
    text = json.dumps(task, default=lambda array: array.tolist())
    (folder / "task.json").write_text(text, encoding="utf-8")
    settings = dict.fromkeys(["TMPDIR", "TEMP", "TMP"], str(folder)) | {
        "CMDSTAN": str(cmdstan),
        "PYTHONPATH": os.pathsep.join(entry for entry in sys.path if entry),
        "PYTHONIOENCODING": "utf-8",
    }
    last_lines: deque[str] = deque(maxlen=25)
    with subprocess.Popen(
        [sys.executable, "-P", "-u", Path(__file__).with_name("cmdstan_worker.py"), folder],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as worker:
        try:
            for line in worker.stdout or ():
                if not progress.read(line):
                    last_lines.append(line)
        except BaseException:
            _stop(worker)
            raise
    if worker.returncode:
        raise EngineError(
            f'CmdStan could not {purpose}; engine="stanli" may. Its last lines were:\n'
            + "".join(last_lines)
        )


def _stop(worker: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker.pid)], capture_output=True)
        return
    with suppress(ProcessLookupError, PermissionError):  # the group has gone
        os.killpg(worker.pid, signal.SIGTERM)  # lets make delete a half-written target
        worker.wait()
        time.sleep(0.2)
        os.killpg(worker.pid, signal.SIGKILL)
