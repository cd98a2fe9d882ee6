"""Each suite yields the rows of one table in docs/benchmarks.md."""

from suites.maps import classical, graphs, layout, peers, scale, startup
from suites.new_rows import growing, novelty, unseen
from suites.whole_job import batches, drift, findings, reports

_MAPS = (peers, startup, classical, scale, layout, graphs)
SUITES = {suite.__name__: suite for suite in (*_MAPS, unseen, growing, novelty, batches, findings, drift, reports)}
