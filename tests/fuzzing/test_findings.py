from contextlib import suppress
from pathlib import Path

import pytest

from cas.errors import CasError
from tests.fuzzing.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_samples_parse_and_past_findings_raise_nothing_but_our_errors(name):
    parse, samples = TARGETS[name]
    assert samples
    for sample in samples:
        parse(sample)
    for finding in Path(__file__).with_name("findings").glob(f"{name}.*"):
        with suppress(CasError):
            parse(finding.read_bytes())
