"""`./dev fuzz TARGET [LIBFUZZER OPTIONS]`. A finding goes in findings/, where a test replays it."""

import logging
import sys
import tempfile
from functools import partial
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["cas", "fsmount"]):
    from tests.fuzzing.targets import TARGETS, run

if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
    sys.exit(f"name one of: {', '.join(TARGETS)}")
name, *options = sys.argv[1:]
findings = Path(__file__).with_name("findings")
findings.mkdir(exist_ok=True)
logging.disable()
corpus = Path(tempfile.gettempdir(), f"fsmount-fuzz-{name}")
corpus.mkdir(exist_ok=True)
for number, sample in enumerate(TARGETS[name][1]):
    (corpus / f"sample-{number}").write_bytes(sample)
defaults = ["-max_total_time=60", "-timeout=5", f"-artifact_prefix={findings}/{name}."]
atheris.Setup([sys.argv[0], *defaults, *options, str(corpus)], partial(run, name))
atheris.Fuzz()
