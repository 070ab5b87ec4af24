"""`diff --patch`: git takes the patch of any text, and the work grows as the text does."""

import random
import subprocess

import pytest

from fsmount.edits.line_matches import matches
from fsmount.edits.patches import patch_of

FILE = 0o100644


def patch(old, new, name="file"):
    return b"".join(patch_of(name, name, (FILE, FILE), old, new))


def assert_git_applies(folder, pairs):
    for number, (old, _) in enumerate(pairs):
        (folder / str(number)).write_bytes(old)
    text = b"".join(patch(*pair, str(number)) for number, pair in enumerate(pairs))
    subprocess.run(["git", "apply", "--whitespace=nowarn"], input=text, cwd=folder, check=True)
    assert [(folder / str(n)).read_bytes() for n in range(len(pairs))] == [new for _, new in pairs]


def test_git_applies_the_patches_of_random_edits(tmp_path):
    generator, pairs = random.Random(0), []
    for _ in range(500):
        words = [b"\n", b"a\r\n", b"\r", b"-- a\n", b"\\\n", *(b"%d\n" % n for n in range(60))]
        words = words[: generator.choice((2, 5, 65))]
        new = list(old := generator.choices(words, k=generator.randrange(50)))
        for _ in range(generator.randrange(6)):
            start = generator.randint(0, len(new))
            added = generator.choices(words, k=generator.randrange(4))
            new[start : start + generator.randrange(4)] = added
        pairs.append([b"".join(each) + generator.choice((b"", b"end")) for each in (old, new)])
    assert_git_applies(tmp_path, pairs)


def lock_file(count):
    entry = b"[[package]]\nname = p%d\nversion = %d\n\n"
    return [b"".join(entry % (n, major) for n in range(count)) for major in (1, 2)]


def two_letters(count):
    return [b"".join(random.Random(n).choices((b"a\n", b"b\n"), k=count)) for n in (1, 2)]


def shuffled(count):
    lines = [b"%d\n" % n for n in range(count)]
    return b"".join(lines), b"".join(random.Random(0).sample(lines, count))


def one_anchor_at_a_time(count):
    """Each line becomes unique only once the region has been cut at the one before."""
    shape = b"%d\n%d\n%b\n"
    return [b"".join(shape % (n + 1, n, side) for n in range(count)) for side in (b"a", b"b")]


class CountedLine(bytes):
    uses = 0

    def __hash__(self):
        CountedLine.uses += 1
        return super().__hash__()

    def __eq__(self, other):
        CountedLine.uses += 1
        return super().__eq__(other)


@pytest.mark.parametrize("shape", [lock_file, two_letters, shuffled, one_anchor_at_a_time])
def test_the_work_is_in_proportion_to_the_lines(tmp_path, monkeypatch, shape):
    assert_git_applies(tmp_path, [texts := shape(3000)])
    monkeypatch.setattr("fsmount.edits.line_matches._STEPS_FOR_ANY_TEXT", 0)
    old, new = (list(map(CountedLine, text.splitlines())) for text in texts)
    CountedLine.uses = 0
    matches(old, new)
    assert 0 < CountedLine.uses < 40 * (len(old) + len(new))


def changed_lines(old, new):
    return sum(line.startswith((b"+", b"-")) for line in patch(old, new).splitlines()[3:])


def test_a_patch_has_only_the_lines_that_changed():
    assert changed_lines(*lock_file(10_000)) == 20_000
    old = two_letters(20_000)[0]
    assert changed_lines(old, old[:100] + b"a\n" + old[100:30_000] + old[30_002:]) == 2


@pytest.mark.parametrize("old", [b"\0", None], ids=["binary", "too large"])
@pytest.mark.parametrize("step", [1, -1], ids=["first", "last"])
def test_git_names_a_file_whose_content_is_left_out(tmp_path, old, step):
    for name in ("left-out", "text"):
        (tmp_path / name).write_bytes(b"old\n")
    text = b"".join([patch(old, b"\0\0", "left-out"), patch(b"old\n", b"new\n", "text")][::step])
    done = subprocess.run(["git", "apply"], input=text, cwd=tmp_path, capture_output=True)
    assert done.returncode
    assert b"binary patch to 'left-out'" in done.stderr
    subprocess.run(["git", "apply", "--exclude=left-out"], input=text, cwd=tmp_path, check=True)
    assert (tmp_path / "text").read_bytes() == b"new\n"
