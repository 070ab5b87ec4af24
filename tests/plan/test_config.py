"""Reading and editing the config file."""

import pytest

from cas.errors import InputError
from cas.sources.spec import SourceSpec
from fsmount.plan.config import load_config, parse_config
from fsmount.plan.config_editing import with_source, without_source

SAMPLE = """# Café
cache_size = "1G"
[sources.docs]
source = "./docs"
[sources.app]
source = "https://example.invalid/app.git"
ref = "main"
qualifiers = { checksum.sri = "x" }
"""


@pytest.mark.parametrize(
    "saved",
    [
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n\r\n").encode("utf-16"),
        SAMPLE.replace("cache_size", "Cache-Size").replace("sources", "SOURCES").encode(),
        SAMPLE.replace("source =", "\turl=").rstrip().encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(config, saved):
    clean = load_config(path := config(SAMPLE))
    assert clean.sources["docs"].text == str(path.parent / "docs")
    assert clean.sources["app"].qualifiers == {"checksum.sri": "x", "vcs.branch": "main"}
    assert load_config(config(saved)) == clean


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("ref =", "reff =", "line 7: sources.app.reff: no such setting; did you mean 'ref'?"),
        ("ref =", "cache-size =", "line 7: sources.app.cache-size: it belongs at the top"),
        ('"main"', "main", "line 7: Invalid value; text needs quotes around it"),
        ('"main"', "\u201cmain\u201d", "line 7: Invalid value; use straight quotes"),
        ('"main"', "1.10", "line 7: sources.app.ref: it must be text; put quotes around it"),
        ('"1G"', '"lots"', "line 2: cache_size: 'lots' is not a size such as 500M"),
        ("sources.app", "sources.docs", "line 5: Cannot declare ('sources', 'docs') twice; remove"),
        ("sources.app", "app", "line 5: app: no such setting; a source is [sources.app]"),
        ("sources.app", 'sources."a/b"', "line 5: sources.a/b: 'a/b' is not a valid name"),
        ('source = "./docs"', "", "line 3: sources.docs: it needs a line such as source ="),
        ("ref =", 'REF = "a"\nref =', "line 8: sources.app.ref: it is given twice"),
        ("# Café", 'offline = "yes"', "line 1: offline: it must be true or false"),
        ("# Café", "version = 2", "line 1: version: this fsmount reads version 1; upgrade"),
    ],
)
def test_a_mistake_is_placed_and_explained(config, old, new, expected):
    path = config(SAMPLE.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert f"{path}, {expected}" in str(caught.value)


@pytest.mark.parametrize(
    ("qualifiers", "line"),
    [
        ({"vcs.branch": "v1"}, 'ref = "v1"'),
        ({"vcs.commit": "a" * 40, "vcs.branch": "main"}, f'ref = "{"a" * 40}"'),
        ({"vcs.commit": "abc123"}, '"vcs.commit" = "abc123"'),
        ({"vcs.branch": " odd"}, '"vcs.branch" = " odd"'),
    ],
)
def test_an_added_ref_is_written_as_people_write_it(tmp_path, qualifiers, line):
    text = with_source("", "app", SourceSpec("git@host:a.git", qualifiers=qualifiers))
    assert line in text
    assert parse_config(text, tmp_path / "config.toml").sources["app"].qualifiers == qualifiers


def test_removing_a_source_keeps_the_comments_of_the_next():
    kept = '# About two.\n[sources.two]\nsource = "b"\n'
    assert without_source('[sources.one]\nsource = "a"  # Own.\n\n' + kept, "one") == kept
