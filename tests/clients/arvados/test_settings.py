"""Where the settings are found, beside the real SDK."""

import pytest

from tests.support.arvados import Arvados
from tests.support.fake_keep import BlockServer, locator

PLACES = ("first", "second", "home/arvados", ".config/arvados", "a/arvados", "b/arvados")


@pytest.mark.parametrize(
    ("variables", "present"),
    [
        ({"CONFIGURATION_DIRECTORY": "{0}/first:{0}/second"}, PLACES[1:]),
        ({"CONFIGURATION_DIRECTORY": "first", "XDG_CONFIG_HOME": "home"}, PLACES),
        ({"XDG_CONFIG_HOME": "{0}/home", "XDG_CONFIG_DIRS": "{0}/a"}, PLACES),
        ({"XDG_CONFIG_HOME": "{0}/none", "XDG_CONFIG_DIRS": "a::{0}/b"}, PLACES),
        ({"XDG_CONFIG_DIRS": "{0}/b:{0}/a"}, PLACES[4:]),
    ],
)
def test_the_file_is_the_one_that_the_sdk_reads(product, variables, present):
    for place in present:
        (product.home / place).mkdir(parents=True)
        (product.home / place / "settings.conf").write_text(f"ARVADOS_API_HOST=<{place}>\n")
    env = {name: value.format(product.home) for name, value in variables.items()}
    script = "import arvados.config as c; print(c.get('ARVADOS_API_HOST'))"
    expected = Arvados(product.home, env).run("python", "-c", script)
    assert f"ARVADOS_API_HOST is '{expected}'" in product.fails("ls", "keep:", env=env)


def test_the_older_name_for_block_servers(product, stack):
    server = stack(BlockServer({locator(b"data"): b"data"}))
    (product.home / "m").write_bytes(b". %b 0:4:f\n" % locator(b"data"))
    done = product.run("cat", "manifest:m", "f", env={"ARVADOS_KEEP_PROXY": server.url})
    assert done.stdout == b"data"
