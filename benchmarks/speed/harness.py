"""Running each measurement in a fresh process, and keeping its figures."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
# These choose a cache, a precision, a kernel or a number of threads, or slow every import.
_UNSET = "JAX_", "XLA_", "OPENBLAS_", "OMP_", "MKL_", "PYTHONDONTWRITEBYTECODE"


class Setting(NamedTuple):
    cores: int = 2
    dtype: str = "float64"
    oldest: bool = False

    @property
    def for_peer(self):
        """A peer gets the same cores, and always float64 in the main environment."""
        return Setting(self.cores)

    def __str__(self):
        return f"{self.cores} core{'s' * (self.cores > 1)}, {self.dtype}{', oldest' * self.oldest}"


STANDARD = Setting()


class UnavailableError(Exception):
    """Something that a section needs is not on this machine."""


class MeasurementError(Exception):
    """A child process failed."""


class Bench:
    """Measures each thing once in a run, so that sections can share rows.

    Attributes:
        used: The records that the current section has read.
        failures: The measurements that it could not make.
    """

    def __init__(self, path, quick=False, reuse=False, posteriors=None, oldest=None):
        self.path, self.quick, self.posteriors, self.oldest = path, quick, posteriors, oldest
        path.parent.mkdir(parents=True, exist_ok=True)
        self.saved = json.loads(path.read_text()) if path.exists() else {}
        self.current = set(self.saved) if reuse else set()
        self._servers = {}
        self.begin_section()

    def close(self):
        while self._servers:
            self._servers.popitem()[1].communicate()

    def begin_section(self):
        self.used, self.failures = [], []

    def each(self, cases, compare):
        """`compare(case)` by case, leaving out those that fail. A quick run takes the first."""
        rows = {}
        for case in list(cases)[: 1 if self.quick else None]:
            with contextlib.suppress(MeasurementError):
                rows[case] = compare(case)
        return rows

    def measure(self, function, *arguments, setting=STANDARD, **unnamed):
        """What the function returns in a fresh process. It takes and returns plain JSON.

        Keyword arguments, such as paths, are passed on but are no part of the figure's name.
        """
        shown = ", ".join(map(repr, arguments))
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}({shown}); {setting}"
        if name not in self.current:
            try:
                self.saved[name] = self._in_child(function, arguments, unnamed, setting)
            except OSError as error:
                print(f"FAILED  {name}: {error}", flush=True)
                self.failures.append(name)
                raise MeasurementError(name) from error
            print(f"{self.saved[name]['seconds']:5.1f} s {name}", flush=True)
            self.current.add(name)
            partial = self.path.with_suffix(".partial")
            partial.write_text(json.dumps(self.saved, indent=1))
            partial.replace(self.path)
        self.used.append(self.saved[name])
        return self.saved[name]["figures"]

    def _server(self, setting):
        key = setting.cores, setting.oldest
        if key not in self._servers or self._servers[key].poll() is not None:
            python = self.oldest.absolute() if setting.oldest else sys.executable
            self._servers[key] = subprocess.Popen(
                [python, "-m", f"{__package__}.child", str(setting.cores)],
                cwd=ROOT,
                env={k: v for k, v in os.environ.items() if not k.startswith(_UNSET)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        return self._servers[key]

    def _in_child(self, function, arguments, options, setting):
        start, server = time.perf_counter(), self._server(setting)
        with tempfile.TemporaryDirectory() as folder:
            answer = Path(folder) / "answer.json"
            job = {
                "module": function.__module__,
                "function": function.__name__,
                "arguments": arguments,
                "options": options,
                "dtype": setting.dtype,
                "answer": str(answer),
            }
            print(json.dumps(job), file=server.stdin, flush=True)
            if (code := server.stdout.readline().strip()) != "0":
                raise ChildProcessError(f"exit code {code or 'unknown'}")
            return json.loads(answer.read_text()) | {"seconds": time.perf_counter() - start}
