"""Random trees, packed by each of the usual tools, mount as that tool extracts them."""

import os
import random
import sys

import pytest

from tests.support import model
from tests.support.archives import described, shell

PYTHON = sys.executable
# How to pack, each of its variants, and how to extract.
TOOLS = {
    "tar": (
        "tar {} -cf $A *",
        ["-H gnu", "-H posix -z", "-H oldgnu -S", "-H ustar"],
        "tar -xpf $A",
    ),
    "bsdtar": (
        "bsdtar {} -cf $A *",
        ["--format=pax --lz4", "--format=gnutar --lzip", "--format=ustar -Z", "--format=zip"],
        "bsdtar -xpf $A",
    ),
    "zip": ("zip -ry {} $A *", ["-0", "-9", "-fz", "-Z bzip2"], "unzip $A"),
    # It refuses to extract a link that leads up or to another link.
    "7z": (
        "find -type l -delete; ln -s é* link; 7z a -snl {} $A *",
        ["-ttar", "-tzip -mm=Deflate64", "-tzip -mm=LZMA", "-t7z"],
        "umask 0; 7z x -snl $A",
    ),
    "tarfile": (
        f"{PYTHON} -m tarfile -c $A{{0}} *; mv $A{{0}} $A",
        [".tar", ".gz", ".bz2", ".xz"],
        # Debian 12's has no --filter, and from 3.14 on the default one changes modes.
        f"{PYTHON} -c 'import sys, tarfile; archive = tarfile.open(sys.argv[1]);"
        " archive.extraction_filter = lambda member, _: member; archive.extractall()' $A",
    ),
    # Its own extraction keeps neither modes nor times.
    "zipfile": (f"find -type l -delete; {PYTHON} -m zipfile -c $A *", [""] * 2, "unzip $A"),
}


def write_random_tree(folder, seed):
    generator = random.Random(seed)
    model.write(model.random_tree(seed), folder)
    (folder / ("é" + "long" * 20)).write_bytes(bytes(generator.randrange(20_000)))
    for path in sorted(folder.rglob("*"), reverse=True):
        if not path.is_symlink():
            path.chmod(generator.randrange(0o100) | (0o700 if path.is_dir() else 0o600))
            os.utime(path, (0, 2 * generator.randrange(200_000_000, 1_000_000_000)))


@pytest.mark.parametrize("tool", TOOLS)
def test_a_mount_equals_the_tools_own_extraction(product, tool):
    pack, variants, extract = TOOLS[tool]
    config = "version = 1\n"
    for number, variant in enumerate(variants * 3):
        folder = product.home / str(number)
        write_random_tree(folder / "tree", f"{tool} {number}")
        script = f"A=$PWD/a.bin; cd tree; {pack.format(variant)}; mkdir ../x; cd ../x; {extract}"
        shell(script, folder, needs="7z bsdtar zip unzip")
        config += f'[sources.{number}]\nsource = "{folder}/a.bin"\nqualifiers.unpack = "true"\n'
    (product.home / "all.toml").write_text(config)
    mounted = product.mount("--config", "all.toml")
    for number in map(str, range(3 * len(variants))):
        assert described(mounted / number) == described(product.home / number / "x"), number
