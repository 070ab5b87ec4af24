"""Run by the peer's Python: what the Arvados SDK makes of each manifest on standard input."""

import json
import sys
from types import SimpleNamespace

from arvados import errors
from arvados.collection import Collection

for line in sys.stdin:
    try:
        collection = Collection(
            json.loads(line),
            api_client=object(),
            keep_client=SimpleNamespace(num_prefetch_threads=0),
            replication_desired=1,
        )
        answer = collection.manifest_text(normalize=True, only_committed=True)
    except (errors.ArgumentError, errors.SyntaxError, OSError):
        answer = None
    print(json.dumps(answer), flush=True)
