"""The real cycler logs in the shared data, each with its module type."""

import json

import polars as pl

from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType, Trace

A123 = ModuleType(rated_ah=2.5, v_min=2.0, v_max=3.6)
LFP_PACK = ModuleType(rated_ah=176, v_min=112.5, v_max=164.25, series=45)


def real_logs(data, every=1, most_rows=None):
    """Yields a name, a type and a trace. Of the two lots, only one log in `every` is read."""
    for facts_file in sorted(data.glob("cycling/*/expected.json")):
        facts = json.loads(facts_file.read_text())
        for path in sorted(facts_file.parent.glob("*.csv")):
            if "voltage_v" in (frame := pl.read_csv(path, infer_schema_length=None)).columns:
                trace = Trace.from_frame(frame)
                series = 1 if trace.cell_v is None else trace.cell_v.shape[1]
                limits = {"v_min": facts["voltage_min_v"], "v_max": facts["voltage_max_v"], "series": series}
                module = ModuleType(rated_ah=facts["rated_capacity_ah"], **limits)
                yield f"{path.parent.name}/{path.name}", module, trace[:most_rows]
    for path in sorted(data.glob("batches/a123-lfp/Char-dis-data/*.xlsx"))[::every]:
        yield f"a123-lfp/{path.name}", A123, read(path, ReadSettings(sample_period_s=2)).trace[:most_rows]
    for path in sorted(data.glob("batches/lfp-45s/logs/*.csv"))[::every]:
        yield f"lfp-45s/{path.name}", LFP_PACK, read(path, ReadSettings(), LFP_PACK).trace[:most_rows]
