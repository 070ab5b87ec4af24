import os
import subprocess
import tempfile

import pytest

from tests.support import model
from tests.support.archives import shell
from tests.support.environment import FSMOUNT, require
from tests.support.product import Product


@pytest.fixture
def product():
    """Outside pytest's folders, through which fusermount3 may not pass for another user."""
    with tempfile.TemporaryDirectory(prefix="fsmount-user-") as home, Product(home) as product:
        model.write({b"a": model.File(b"first")}, product.home / "source")
        product.new_mount_point()
        yield product


def in_own_namespace(product, set_up, script, user):
    """Runs `script` with a /dev of its own, so that the machine's stays as it is."""
    require(os.geteuid() == 0, "root")
    prepare = f"mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && {set_up}"
    # The capability only lets the user reach an interpreter that is in root's home.
    become = f"setpriv --reuid {user} --regid {user} --clear-groups"
    become += " --inh-caps +dac_read_search --ambient-caps +dac_read_search"
    for path in (product.home, *product.home.rglob("*"), product.environment["XDG_RUNTIME_DIR"]):
        os.chown(path, user, user)
    command = ["unshare", "--mount", "sh", "-c", f'{prepare} && {become} sh -ec "$0" "$1"']
    return subprocess.run(
        [*command, script, FSMOUNT],
        cwd=product.home,
        env=product.environment,
        capture_output=True,
        text=True,
    )


def test_an_ordinary_user_mounts_through_fusermount3(product):
    script = "$0 mount source mount0; cat mount0/a; $0 status mount0; $0 unmount mount0; ls mount0"
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=65534)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("first")
    assert "open-less" in done.stdout


@pytest.mark.parametrize(
    ("set_up", "prefix", "cause"),
    [
        ("true", "", "FUSE is not available"),
        ("mknod -m 600 /dev/fuse c 10 229", "", "may not open /dev/fuse"),
        ("mknod -m 666 /dev/fuse c 10 229", "PATH=/absent", "install the package fuse3"),
        ("mknod -m 666 /dev/fuse c 10 229", "chmod 555 mount0;", "no write access"),
    ],
)
def test_missing_fuse_is_explained(product, set_up, prefix, cause):
    done = in_own_namespace(product, set_up, f"{prefix} $0 mount source mount0", user=65534)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert cause in done.stderr


def test_an_ordinary_user_edits_in_the_daemon(product):
    mount = "$0 mount source mount0 --writable edits"
    script = f"{mount}; echo second >> mount0/a; $0 unmount mount0; {mount}; cat mount0/a; "
    script += "$0 unmount mount0; ls mount0 edits/lower"
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=65534)
    assert (done.stdout, done.stderr) == ("firstsecond\nedits/lower:\n\nmount0:\n", "")


def test_an_ordinary_user_reads_a_member_of_mode_000_through_a_child_process(product):
    shell("tar c --mode=0 source | lz4 >a.tar.lz4; 7z a a.7z source", product.home, "lz4 7z")
    script = "$0 mount a.tar.lz4 mount0; setpriv --ambient-caps -all cat mount0/source/a; "
    script += "$0 unmount mount0; $0 cat a.7z source/a -q unpack=true"
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=65534)
    assert (done.stdout, done.stderr) == ("firstfirst", "")


def test_modes_do_not_stand_in_the_daemons_way(product):
    model.write({b"d": {b"f": model.File(b"1")}}, product.home / "source")
    mount = "$0 mount source mount0 --writable edits"
    script = f"""
        {mount}; cd mount0; chmod 555 d; echo 2 >> d/f; mv a b; chmod 444 b; mv b c
        exec 3> new; chmod 0 new; echo 3 >&3; exec 3>&-; cd ..; $0 unmount mount0
        {mount}; stat -c %a mount0/d mount0/c mount0/new; cat mount0/c mount0/d/f
        chmod 400 mount0/new; cat mount0/new; $0 unmount mount0
    """
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=65534)
    assert (done.stdout, done.stderr) == ("555\n444\n0\nfirst12\n3\n", "")


def test_doctor_names_a_missing_mount_table(product):
    set_up = "mknod -m 666 /dev/fuse c 10 229 && mkdir /dev/upper /dev/work && mount -t overlay"
    set_up += " -o lowerdir=/etc,upperdir=/dev/upper,workdir=/dev/work none /etc && rm /etc/mtab"
    done = in_own_namespace(product, set_up, "$0 doctor", user=65534)
    assert (done.returncode, done.stderr) == (1, "")
    assert "FAIL  mount helper: fusermount3 cannot unmount without /etc/mtab" in done.stdout


def test_a_refresh_of_all_mounts_passes_over_the_kernels_overlay(product):
    set_up = "mknod -m 666 /dev/fuse c 10 229"
    # The namespace has copies of the developer's own mounts, which a refresh would reach.
    script = """
        umount -acl -t fuse.fsmount 2>/dev/null || true
        $0 mount source mount0 --writable edits --overlay kernel
        trap '$0 unmount mount0' EXIT
        $0 refresh
    """
    done = in_own_namespace(product, set_up, script, user=0)
    assert (done.returncode, done.stdout) == (0, "")
    assert "mount0 is left as it is, as it has the kernel's overlay" in done.stderr


def test_a_mount_inside_a_mount_needs_the_outer_one_to_allow_others(product):
    set_up = "mknod -m 666 /dev/fuse c 10 229 && echo ' user_allow_other # Docker' > /dev/fuse.conf"
    set_up += " && mount --bind /dev/fuse.conf /etc/fuse.conf"
    (product.home / "source/inner").mkdir()
    script = """
        outer="$0 mount source mount0 --writable edits"
        $outer; $0 mount source mount0/inner || $0 unmount mount0
        $outer --allow-other; $0 mount source mount0/inner; cat mount0/inner/a
        $0 unmount mount0/inner; $0 unmount mount0
    """
    done = in_own_namespace(product, set_up, script, user=65534)
    assert (done.stdout, done.stderr.count("\n")) == ("first", 1), done.stderr
    assert f"inside the mount {product.home}/mount0" in done.stderr
    assert "mount that one with --allow-other" in done.stderr


def test_root_of_a_user_namespace_gets_the_daemons_overlay(product):
    model.write({b"src": {b"sub": {b"f": model.File(b"1")}}}, product.home / "source")
    script = """unshare -Urm sh -ec '
        $0 mount source mount0 --writable edits --overlay kernel || true
        $0 mount source mount0 --writable edits; trap "$0 unmount mount0" EXIT
        rm -r mount0/src; mkdir mount0/src; ls -A mount0/src; echo done' $0"""
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=0)
    assert (done.stdout, done.stderr.count("\n")) == ("done\n", 1), done.stderr
    assert "as in a user namespace; try --overlay daemon" in done.stderr


# Gives the namespace an /etc that it can change.
OWN_ETC = (
    "mknod -m 666 /dev/fuse c 10 229 && mkdir /dev/upper /dev/work && mount -t overlay"
    " -o lowerdir=/etc,upperdir=/dev/upper,workdir=/dev/work none /etc"
)


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        ("mount failed: Permission denied", "AppArmor profile /etc/apparmor.d/fusermount3"),
        ("mounting over filesystem type 0x01021997 is forbidden", "on the Linux disk"),
        ("mounting over filesystem type 0x858458f6 is forbidden", "of type ramfs"),
    ],
)
def test_a_place_that_fusermount3_refuses_is_explained(product, said, cause):
    (helper := product.home / "helper").write_text(
        f'#!/bin/sh\ncase "$*" in */mount0) echo "fusermount3: {said}" >&2; exit 1;; esac\n'
        'exec /dev/fusermount3 "$@"\n'
    )
    helper.chmod(0o755)
    set_up = f"{OWN_ETC} && mkdir -p /etc/apparmor.d && touch /etc/apparmor.d/fusermount3"
    set_up += " && mount -t ramfs none mount0 && cp -p /usr/bin/fusermount3 /dev"
    set_up += " && mount --bind helper /usr/bin/fusermount3"
    done = in_own_namespace(product, set_up, "$0 mount source mount0 || $0 doctor mount0", 65534)
    assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (1, 1, True), done
    assert "ok    trial mount" in done.stdout
    assert f"FAIL  mount point {product.home}/mount0: {done.stderr[9:]}" in done.stdout


def test_doctor_tries_a_place_and_leaves_it_as_it_was(product):
    set_up = f"""{OWN_ETC} && echo 'PRUNEFS="nfs"' >/etc/updatedb.conf"""
    script = """
        $0 mount source mount0 --writable edits; trap "$0 unmount mount0" EXIT
        for place in source new/deep mount0/inner source/a; do $0 doctor $place || true; done
    """
    done = in_own_namespace(product, set_up, script, user=65534)
    found = [line for line in done.stdout.splitlines() if line[6:].startswith("mount point")]
    assert [line[:4] for line in found] == ["ok  ", "ok  ", "FAIL", "FAIL"], done
    assert ("with --allow-other" in found[2], "not a directory" in found[3]) == (True, True)
    assert (os.listdir(product.home / "source"), (product.home / "new").exists()) == (["a"], False)
    assert "add fuse.fsmount to PRUNEFS" in done.stdout


def test_an_ordinary_users_mount_outlives_its_daemon(product):
    script = """
        daemon() { $0 status mount0 | sed -n 's/^ *daemon *pid \\([0-9]*\\).*/\\1/p'; }
        $0 mount source mount0; exec 3<mount0/a
        kill -9 $(daemon); $0 restart mount0; cat <&3
        last=$(daemon); kill $last; while grep -qs '^State.*[RSD] ' /proc/$last/status; do :; done
        ls mount0
    """
    done = in_own_namespace(product, "mknod -m 666 /dev/fuse c 10 229", script, user=65534)
    assert (done.returncode, done.stderr, done.stdout) == (0, "", "first")
