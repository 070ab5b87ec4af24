"""Which groups a spec selects, and what is said when it cannot."""

import json
from itertools import product as combinations

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cas.errors import InputError
from cas.sources.artifacts.groups import SCHEMA, read_catalogue
from cas.sources.artifacts.selection import select
from cas.sources.artifacts.spec import read_spec
from cas.util.documents import Fields


def group(name, attributes, *artifacts):
    base = {"name": "a", "type": "blob", "merkle": "0" * 64}
    return {
        "name": name,
        "attributes": attributes,
        "artifacts": [base | a for a in artifacts or [{}]],
    }


def catalogue(groups):
    return read_catalogue(Fields({"schema_version": SCHEMA, "artifact_groups": groups}, "groups"))


def request(store, attributes, /, **artifact):
    return {
        "artifact_store": {"name": store, "type": "local", "path": store},
        "attributes": attributes,
        "artifacts": [{"name": "a", **artifact}],
    }


def equal(attribute, *stores):
    return {"equal": [{"artifact_group": store, "attribute": attribute} for store in stores]}


@pytest.fixture
def choose(tmp_path):
    def run(requests, stores, **more):
        """A store is a list of the attributes of its groups. Gives an index for each request."""
        (tmp_path / "spec").write_text(json.dumps({"artifact_groups": requests, **more}))
        catalogues = {
            name: catalogue([g if "artifacts" in g else group(str(n), g) for n, g in enumerate(gs)])
            for name, gs in stores.items()
        }
        return [int(each.name) for each in select(read_spec(tmp_path / "spec"), catalogues)]

    return run


@pytest.mark.parametrize(
    ("pattern", "groups", "expected"),
    [
        ({"sdk": {"v": 2}}, [{"sdk": {"v": 1}}, {"sdk": {"v": 2.0, "x": 0}}, {"sdk": 2}], 1),
        ({"l": [1]}, [{"l": [1]}, {"l": [1, 2]}, {"l": [True]}], 0),
        ({"by": "😀"}, [{"by": "😀"}, {"by": ""}], 0),
        ({"on": True}, [{"on": True}, {"on": 1}], 0),
        ({"n": None}, [{"n": None}, {}], 0),
        ({"n": "$max"}, [{"n": 9}, {"n": 10.5}, {}, {"n": 1}], 1),
        ({"n": "$max"}, [{"n": "9"}, {"n": "10"}], 0),
        ({"s": {"n": "$min"}, "k": 1}, [{"s": {"n": n}, "k": n % 2} for n in (0, 3, 1, 5)], 2),
    ],
)
def test_patterns(choose, pattern, groups, expected):
    assert choose([request("s", pattern)], {"s": groups}) == [expected]


def test_the_nearer_attribute_wins_in_both_spec_and_store(choose):
    groups = [group(str(n), {"n": 0, "k": 1}, {"attributes": {"n": n}}) for n in range(3)]
    common = {"attributes": {"n": 0, "k": 1}}
    assert choose([request("s", {"n": 1})], {"s": groups}, **common) == [1]
    assert choose([request("s", {"n": 1}, attributes={"n": 2})], {"s": groups}, **common) == [2]


def test_a_tie_goes_to_the_last_with_a_warning(choose, caplog):
    groups = [{"n": 1, "arch": "x64"}, {"n": 1, "arch": "arm64"}, {"n": 0}]
    assert choose([request("s", {"n": "$max"})], {"s": groups}) == [1]
    assert "'1' (arch is \"arm64\"), '0' (arch is \"x64\")" in caplog.text


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        (
            request("s", {"arch": "mips", "n": 1}),
            "nearest: '0' (arch is \"x64\", not \"mips\"), '2'",
        ),
        (
            request("s", {"arch": "x64"}),
            "2 groups match 'a' in the store 's': '1' (n is 2), '0' (n",
        ),
        (request("s", {}, name="aa"), "none has 'aa'; nearest: 'a'"),
        (request("s", {"gone": "$max"}), "(gone is absent)"),
        (request("s", {"n": "$max"}), "all numbers or all strings to have a least or greatest"),
        (request("s", {"n": "$max", "arch": "$min"}), "only one attribute"),
        (request("s", {}, atributes={}), "'atributes' is unknown; did you mean"),
    ],
)
def test_failures_are_explained(choose, asked, said):
    groups = [{"arch": "x64", "n": 1}, {"arch": "x64", "n": 2}, {"arch": "arm64", "n": "3"}]
    with pytest.raises(InputError) as raised:
        choose([asked], {"s": groups})
    assert said in str(raised.value)


def test_a_constraint_holds_back_the_newest_or_says_what_is_offered(choose):
    stores = {
        "app": [{"n": n, "sdk": {"v": n}} for n in range(4)],
        "runner": [{"sdk": {"v": n}} for n in (2, 1, 7)],
    }
    requests = [request("app", {"n": "$max"}), request("runner", {})]
    constraints = [equal("sdk.v", "app", "runner")]
    assert choose(requests, stores, constraints=constraints) == [2, 0]
    requests[0] = request("app", {"n": 3})
    with pytest.raises(InputError, match=r"of 'app' can be 3; sdk.v of 'runner' can be 7, 1, 2"):
        choose(requests, stores, constraints=constraints)


STORE = st.lists(st.fixed_dictionaries({k: st.integers(0, 2) for k in "xyz"}), min_size=1)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.tuples(STORE, STORE, STORE),
    st.lists(st.tuples(st.sampled_from("xyz"), st.sampled_from(["01", "12", "02", "012"]))),
)
def test_constraints_agree_with_trying_every_combination(choose, groups, links):
    stores = {str(s): [g | {"n": n} for n, g in enumerate(gs)] for s, gs in enumerate(groups)}
    allowed = [
        list(indexes)
        for indexes in combinations(*(range(len(each)) for each in groups))
        if all(len({stores[s][indexes[int(s)]][key] for s in names}) == 1 for key, names in links)
    ]
    arguments = [request(name, {"n": "$max"}) for name in stores], stores
    constraints = [equal(key, *names) for key, names in links]
    if allowed:
        assert choose(*arguments, constraints=constraints) == max(allowed)
    else:
        with pytest.raises(InputError, match="no groups satisfy"):
            choose(*arguments, constraints=constraints)


@pytest.mark.parametrize(
    ("groups", "said"),
    [
        ([group("g", {"n": 1}), group("g", {"n": 2})], "group names must be unique"),
        ([group("g", {}, {}, {})], "artifact names must be unique"),
        (
            [group("g", {"n": 1, "k": 2}), group("h", {"k": 2}, {"attributes": {"n": 1.0}})],
            "the same attributes in the groups 'g' and 'h'",
        ),
        ([group("g", json.loads('{"a":' * 40 + "1" + "}" * 40))], "nested deeper"),
        ([group("g", {}, {"merkle": "../x"})], "not a merkle root"),
    ],
)
def test_broken_stores_are_refused(groups, said):
    with pytest.raises(InputError, match=said):
        catalogue(groups)
